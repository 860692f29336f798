//go:build unix

package cli

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"gopkg.in/yaml.v3"

	"kwise/internal/testkit"
)

const deployDir = "../../deploy/"

func promtool(t *testing.T, stdin string, args ...string) {
	t.Helper()
	cmd := exec.Command("promtool", args...)
	cmd.Stdin = strings.NewReader(stdin)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v\n%s", strings.Join(args, " "), err, out)
	}
}

// readDeployed decodes a YAML or JSON file of the deploy folder.
func readDeployed[T any](t *testing.T, name string) (v T) {
	t.Helper()
	data, err := os.ReadFile(deployDir + name)
	if err == nil {
		err = yaml.Unmarshal(data, &v)
	}
	if err != nil {
		t.Fatal(err)
	}
	return v
}

func dashboardQueries(t *testing.T) (queries []string) {
	dashboard := readDeployed[struct {
		Templating struct {
			List []struct{ Type, Query string }
		}
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}](t, "grafana/kwise.json")
	labelValues := regexp.MustCompile(`^label_values\((.*), (\w+)\)$`)
	for _, v := range dashboard.Templating.List {
		if v.Type == "query" {
			queries = append(queries, labelValues.ReplaceAllString(v.Query, "count by ($2) ($1)"))
		}
	}
	for _, panel := range dashboard.Panels {
		if len(panel.Targets) == 0 {
			t.Errorf("the panel %q has no query", panel.Title)
		}
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr)
		}
	}
	variables := strings.NewReplacer("$job", "kwise", "$instance", ".*", "$pool", "web", "$__rate_interval", "1m")
	for i := range queries {
		queries[i] = variables.Replace(queries[i])
	}
	return queries
}

// alertSelectors returns the series that the alerts read. The rules' unit
// tests make theirs up, and so would not notice a metric's new name.
func alertSelectors(t *testing.T) (selectors []string) {
	rules := readDeployed[struct {
		Groups []struct{ Rules []struct{ Expr string } }
	}](t, "prometheus/alerts.yaml")
	for _, rule := range rules.Groups[0].Rules {
		// A finding has a series only while it stands, so its kind is left out.
		expr := regexp.MustCompile(`(kwise_finding)\{.*?\}`).ReplaceAllString(rule.Expr, "$1")
		selectors = append(selectors, regexp.MustCompile(`kwise_\w+(\{.*?\})?`).FindAllString(expr, -1)...)
	}
	return selectors
}

// hasData reports whether a query gives at least one number.
func hasData(t *testing.T, prometheus, query string) bool {
	t.Helper()
	status, body := call("GET", prometheus+"/api/v1/query?query="+url.QueryEscape(query))
	var answer struct {
		Data struct {
			Result []struct{ Value [2]json.RawMessage }
		}
	}
	if err := json.Unmarshal([]byte(body), &answer); status != http.StatusOK || err != nil {
		t.Fatalf("%s: got %d %s", query, status, body)
	}
	for _, result := range answer.Data.Result {
		if string(result.Value[1]) != `"NaN"` {
			return true
		}
	}
	return false
}

func TestAlertRules(t *testing.T) {
	testkit.FindTool(t, "promtool")
	promtool(t, "", "check", "rules", deployDir+"prometheus/alerts.yaml")
	promtool(t, "", "test", "rules", deployDir+"prometheus/alerts_test.yaml")
}

func TestPrometheusFeedsTheDashboardAndAlerts(t *testing.T) {
	testkit.FindTool(t, "prometheus")
	testkit.FindTool(t, "promtool")
	t.Parallel() // Prometheus waits five seconds before its first scrape

	// A backend that fails its probes, a DNS server that never answers and a
	// bad reload give three of the alerts something to see.
	silentDNS, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silentDNS.Close()
	cert := testkit.NewAuthority(t).Issue(t, "site.test")
	_, admin, _ := strings.Cut(anyPorts, "\n")
	listen := fmt.Sprintf("listen: ['127.0.0.1:0', {address: '127.0.0.1:0', tls: {cert_file: %q, key_file: %q}}]\n", cert.CertFile, cert.KeyFile)
	kwise := runKwise(t, listen+admin+poolOf(answering(t, "a"), caching(t), serveOn(t, http.NotFound))+fmt.Sprintf(`
    stats: {window: 500ms}
    health: {path: /, fall: 1}
    discovery: {name: web.test., port: 1, resolver: "%s", timeout: 100ms}
`, silentDNS.LocalAddr()))
	saveFile(t, kwise.config, "nonsense")
	kwise.Signal(syscall.SIGHUP)

	dir := t.TempDir()
	rules, err := filepath.Abs(deployDir + "prometheus/alerts.yaml")
	if err != nil {
		t.Fatal(err)
	}
	saveFile(t, filepath.Join(dir, "prometheus.yaml"), fmt.Sprintf(`
global: {scrape_interval: 1s, evaluation_interval: 1s}
rule_files: [%q]
scrape_configs: [{job_name: kwise, static_configs: [{targets: [%q]}]}]
`, rules, kwise.admin))
	server := testkit.Start(t, nil, "prometheus", "--web.listen-address=127.0.0.1:0",
		"--config.file="+filepath.Join(dir, "prometheus.yaml"), "--storage.tsdb.path="+filepath.Join(dir, "data"))
	prometheus := server.Await(1, `Listening on".* address=(\S+)\s`)
	server.Await(1, "Server is ready")

	dashboard, selectors := dashboardQueries(t), alertSelectors(t)
	if len(dashboard) == 0 || len(selectors) == 0 {
		t.Fatal("found no queries")
	}
	queries := slices.Concat(dashboard, selectors)
	for _, alert := range []string{"KwiseBackendDown", "KwiseReloadFailed", "KwiseDiscoveryFailing"} {
		queries = append(queries, `ALERTS{alertname="`+alert+`"}`)
	}
	for _, kind := range []string{"backend_down", "reload_failed", "discovery_failing"} {
		queries = append(queries, `kwise_finding{kind="`+kind+`"}`)
	}
	for _, query := range queries {
		testkit.Eventually(t, "data from "+query, func() bool {
			if hasData(t, prometheus, query) {
				return true
			}
			kwise.homes()
			time.Sleep(100 * time.Millisecond)
			return false
		})
	}
	t.Logf("%d dashboard queries and %d alert selectors returned data", len(dashboard), len(selectors))

	_, metrics := call("GET", kwise.admin+"/metrics")
	promtool(t, metrics, "check", "metrics")
}
