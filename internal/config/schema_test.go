package config

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"gopkg.in/yaml.v3"
)

func compileSchema() *jsonschema.Schema {
	return must(jsonschema.NewCompiler().Compile("../../config.schema.json"))
}

func validate(schema *jsonschema.Schema, content string) error {
	var doc any
	if err := yaml.Unmarshal([]byte(content), &doc); err != nil {
		return err
	}
	return schema.Validate(doc)
}

// schemaKeys maps each mapping's path, such as pools.*.health, to its keys.
type schemaKeys map[string]map[string]*jsonschema.Schema

func (all schemaKeys) collect(path string, s *jsonschema.Schema) schemaKeys {
	if s == nil {
		return all
	}
	if s.AdditionalProperties == false {
		all[path] = s.Properties
	}
	for name, property := range s.Properties {
		all.collect(join(path, name), property)
	}
	if each, ok := s.AdditionalProperties.(*jsonschema.Schema); ok {
		all.collect(join(path, "*"), each)
	}
	for _, same := range append([]*jsonschema.Schema{s.Ref, s.Items2020}, s.AnyOf...) {
		all.collect(path, same)
	}
	return all
}

type object = map[string]any

// companions holds what each mapping needs to be valid, beside the key under test.
var companions = map[string]object{
	"":                        {"pools": object{"web": object{"backends": "a:1"}}, "trusted_proxies": "10.0.0.1", "acme": object{"accept_terms": true, "directory": "https://127.0.0.1:1", "storage": "acme"}},
	"access_log":              {"path": "stdout"},
	"listen":                  {"address": "127.0.0.1:1"},
	"listen.tls":              {"cert_file": "site.crt", "key_file": "site.key"},
	"listen.tls.certificates": {"cert_file": "site.crt", "key_file": "site.key"},
	"pools.*":                 {"backends": "https://a:1"},
	"pools.*.backends":        {"url": "a:1"},
	"pools.*.sticky":          {"cookie": "kw"},
	"pools.*.discovery":       {"name": "a", "port": 1},
	"routes":                  {"pool": "web", "path_prefix": "/a", "strip_prefix": true},
	"routes.redirect":         {"to": "/b"},
}

// configWith returns a small config in which the mapping at path has the key.
func configWith(path, key string, v any) string {
	for {
		m := object{}
		switch {
		case path == "listen.tls" && key == "certificates", path == "pools.*.backends" && key == "address":
		case path == "routes" && key == "redirect":
		default:
			maps.Copy(m, companions[path])
		}
		m[strings.ReplaceAll(key, "*", "web")] = v
		if path == "" {
			return string(must(json.Marshal(m)))
		}
		i := strings.LastIndexByte(path, '.')
		path, key, v = path[:max(i, 0)], path[i+1:], m
	}
}

func TestSchemaAndLoaderKnowTheSameKeys(t *testing.T) {
	schema, dir := compileSchema(), folder(t)
	for path, properties := range (schemaKeys{}).collect("", schema) {
		content := configWith(path, "zzzzzz", 1)
		_, err := env{}.load(dir, content)
		wantError(t, err, "the keys here are "+strings.Join(slices.Sorted(maps.Keys(properties)), ", "))
		if err != nil && !strings.HasSuffix(err.Error(), slices.Max(slices.Collect(maps.Keys(properties)))) {
			t.Errorf("%s: the loader knows further keys: %v", path, err)
		}
		if validate(schema, content) == nil {
			t.Errorf("%s: the schema allows an unknown key", path)
		}
	}
}

// beyondSchema matches the keys whose text only the loader can judge, since it
// names a file or a pool, has a grammar of its own, or has a range that no sample size is in.
var beyondSchema = regexp.MustCompile(`(_file|\.acme|acme\.(directory|email)|pins|cron|resolver|\.pool|\.to|\.host|path_prefix|health\.path|\.remove|discovery\.name|sticky\.(cookie|path|domain)|\.backup|health\.tls|access_log\.path|limits\.memory)$`)

// The loader alone knows the range of a duration, or of a size with a unit, so
// the samples of those are within every range.
func TestSchemaAndLoaderJudgeValuesAlike(t *testing.T) {
	samples := []any{
		nil, true, -1, 0, 1, 2, 33, 204, 2000, 70000, 0.5, 1.3, "", "nonsense", "Off", "0s", "30s", "64KiB", 1 << 25,
		"Pairwise", "JSON", "tcp", "http2", "header:X", "127.0.0.1:1", "10.0.0.0/8", []any{}, []any{[]any{}}, object{},
	}
	schema, dir := compileSchema(), folder(t)
	for path, properties := range (schemaKeys{}).collect("", schema) {
		for key, property := range properties {
			values := samples
			if property.Default != nil {
				values = append(slices.Clip(samples), *property.Default)
			}
			for i, v := range values {
				content := configWith(path, key, v)
				_, loadErr := env{tokenVariable: "t"}.load(dir, content)
				schemaErr := validate(schema, content)
				switch {
				case i == len(samples) && (loadErr != nil || schemaErr != nil):
					t.Errorf("%s: the default is refused: %v, %v", join(path, key), loadErr, schemaErr)
				case loadErr == nil && schemaErr != nil:
					t.Errorf("%s: only the loader accepts %#v", join(path, key), v)
				case loadErr != nil && schemaErr == nil && !beyondSchema.MatchString(join(path, key)):
					t.Errorf("%s: only the schema accepts %#v: %v", join(path, key), v, loadErr)
				}
			}
		}
	}
}

func TestZeroNeverSelectsADefault(t *testing.T) {
	dir := folder(t)
	literal := []string{"rollover", "slow_start", "delay"}
	for path, properties := range (schemaKeys{}).collect("", compileSchema()) {
		for key, property := range properties {
			if property.Default == nil || slices.Contains(literal, key) {
				continue
			}
			for _, zero := range []any{0, "0s", "0.0", "0KiB", "", nil} {
				if _, err := (env{}).load(dir, configWith(path, key, zero)); err == nil {
					t.Errorf("%s accepts %#v", join(path, key), zero)
				}
			}
		}
	}
}

func TestEveryKeyIsInAFixtureAndInTheReference(t *testing.T) {
	reference := string(must(os.ReadFile("../../docs/configuration.md")))
	used := map[string]bool{}
	var walk func(path string, v any)
	walk = func(path string, v any) {
		used[path] = true
		switch v := v.(type) {
		case []any:
			for _, item := range v {
				walk(path, item)
			}
		case object:
			for key, item := range v {
				if path == "pools" {
					key = "*"
				}
				walk(join(path, key), item)
			}
		}
	}
	for _, path := range must(filepath.Glob("testdata/*.yaml")) {
		var doc any
		if err := yaml.Unmarshal(must(os.ReadFile(path)), &doc); err != nil {
			t.Fatal(err)
		}
		walk("", doc)
	}

	// The reference names a key from its own table's heading down.
	heading := regexp.MustCompile(`^(listen\.tls\.certificates|listen|routes|pools\.\*\.backends|pools\.\*)\.`)
	all := schemaKeys{}.collect("", compileSchema())
	for path, properties := range all {
		for key, property := range properties {
			full := join(path, key)
			if !used[full] {
				t.Errorf("no config in testdata has %s", full)
			}
			row := "`" + heading.ReplaceAllString(full, "") + "`"
			if property.Default != nil {
				row = fmt.Sprintf("| %s | `%v` |", row, *property.Default)
			}
			if all[full] == nil && !strings.Contains(reference, row) {
				t.Errorf("the reference lacks %s", row)
			}
		}
	}
}

// manualsConfigs returns every config of the README, the reference and the guides.
func manualsConfigs(t *testing.T) []string {
	t.Helper()
	var configs []string
	sample := regexp.MustCompile("(?s)```yaml\n(.*?)```")
	for _, pattern := range []string{"README.md", "docs/*.md", "docs/guides/*.md"} {
		before := len(configs)
		for _, page := range must(filepath.Glob("../../" + pattern)) {
			for _, m := range sample.FindAllStringSubmatch(string(must(os.ReadFile(page))), -1) {
				if !strings.HasPrefix(m[1], "scrape_configs:") { // that one is for Prometheus
					configs = append(configs, m[1])
				}
			}
		}
		if len(configs) == before {
			t.Fatalf("no config in %s", pattern)
		}
	}
	return configs
}

func TestPublishedConfigsLoad(t *testing.T) {
	example := string(must(os.ReadFile("../../config.example.yaml")))
	var manifest struct{ Data map[string]string }
	if err := yaml.Unmarshal(must(os.ReadFile("../../deploy/kubernetes/kwise.yaml")), &manifest); err != nil {
		t.Fatal(err)
	}
	configs := []string{
		example,
		regexp.MustCompile(`(?m)^( *)# ( *(- |[a-z_]+: |(reseed|routes):$))`).ReplaceAllString(example, "$1$2"), // uncommented
		manifest.Data["kwise.yaml"],
		string(must(os.ReadFile("testdata/version1.yaml"))),
	}
	configs = append(configs, manualsConfigs(t)...)
	schema, dir := compileSchema(), folder(t)
	for _, content := range configs {
		if _, err := (env{"POD_NAMESPACE": "default", tokenVariable: "t"}).load(dir, content); err != nil {
			t.Errorf("%v, in\n%s", err, content)
		}
		if err := validate(schema, content); err != nil {
			t.Errorf("%v, in\n%s", err, content)
		}
	}
}
