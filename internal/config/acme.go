package config

import (
	"path/filepath"

	"kwise/proxy"
)

func acme(a *proxy.ACME) decoder {
	return section(a, keys{
		"accept_terms": boolean(&a.AcceptTerms),
		"directory":    str(&a.Directory),
		"email":        str(&a.Email),
		"ca_file":      file(&a.CAFile),
		"storage":      ownPath(&a.Storage),
	})
}

// placeStorage keeps certificates in the state folder, unless they have their own.
func placeStorage(src *source, c *Config) {
	a := &c.Proxy.ACME
	switch {
	case a.Storage != "" || len(c.Proxy.ACMENames()) == 0:
	case c.StateDir == "":
		src.fail(place{src.places[a].line, "acme"}, "certificates must outlast a restart, so set state_dir or acme.storage")
	default:
		a.Storage = filepath.Join(c.StateDir, "acme")
		src.places[&a.Storage] = src.places[&c.StateDir]
	}
}
