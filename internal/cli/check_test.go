package cli

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// invoke runs a command in this process.
func invoke(t *testing.T, args ...string) (exit int, stdout, stderr string) {
	var out, errs strings.Builder
	exit = execute(t.Context(), args, strings.NewReader(""), &out, &errs)
	return exit, out.String(), errs.String()
}

func saveFile(t *testing.T, path, content string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestCheckPassesTheExample(t *testing.T) {
	t.Setenv("KWISE_SECRET", "")
	exit, stdout, stderr := invoke(t, "check", "--config", "../../config.example.yaml")
	if exit != 0 || !strings.Contains(stdout, "pool web: backends 2") || !strings.Contains(stderr, "warning: pool web has no secret") {
		t.Errorf("exit status %d, after:\n%s%s", exit, stdout, stderr)
	}
}

func TestCheckListsEachProblem(t *testing.T) {
	path := filepath.Join(t.TempDir(), "kwise.yaml")
	saveFile(t, path, "lisen: ':1'\npools: {web: {backends: 'a:1', slow_start: soon}}\n")
	exit, stdout, stderr := invoke(t, "check", "--json", "-c", path)
	var report checkReport
	if err := json.Unmarshal([]byte(stdout), &report); err != nil {
		t.Fatal(err)
	}
	if exit != 1 || report.Valid || len(report.Errors) != 2 || stderr != "kwise: "+strings.Join(report.Errors, "\n")+"\n" {
		t.Errorf("exit status %d, after:\n%s%s", exit, stdout, stderr)
	}
}

func TestCompletionOffersConfigFiles(t *testing.T) {
	if _, stdout, _ := invoke(t, "__complete", "run", "--config", ""); !strings.HasPrefix(stdout, "yaml\nyml\n") {
		t.Errorf("got %q", stdout)
	}
}
