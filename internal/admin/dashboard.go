package admin

import (
	"cmp"
	"embed"
	"net/http"
	"path"
)

//go:embed dashboard
var dashboardFiles embed.FS

// contentTypes stands in for package mime, which believes the system's tables.
// Browsers refuse a module or a style sheet of the wrong type.
var contentTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".svg":  "image/svg+xml",
}

func serveDashboard(w http.ResponseWriter, r *http.Request) {
	name := cmp.Or(r.PathValue("file"), "index.html")
	body, err := dashboardFiles.ReadFile("dashboard/" + name)
	if err != nil {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", contentTypes[path.Ext(name)])
	_, _ = w.Write(body) // a client that has gone cannot be told
}
