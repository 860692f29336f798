package config

import (
	"cmp"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"kwise/proxy"
)

func decodeConfig(v value, c *Config) {
	if !checkVersion(v) {
		return
	}
	limits := &c.Proxy.Limits
	v.src.places[&c.Proxy.Listeners] = place{key: "listen"}
	found := v.mapping(keys{
		"version":         func(value) {},
		"listen":          nonEmptyList(&c.Proxy.Listeners, listener),
		"pools":           pools(&c.Proxy.Pools),
		"routes":          list(&c.Proxy.Routes, route),
		"trusted_proxies": list(&c.Proxy.TrustedProxies, network),
		"access_log":      accessLog(&c.Proxy.AccessLog),
		"acme":            acme(&c.Proxy.ACME),
		"state_dir":       ownPath(&c.StateDir),
		"watch_config":    boolean(&c.Watch),
		"limits": section(limits, keys{
			"max_head_bytes":  positive(&limits.MaxHeadBytes, parseSize),
			"max_connections": positive(&limits.MaxConnections, parseInt),
			"head_timeout":    positive(&limits.HeadTimeout, parseDuration),
			"idle_timeout":    positive(&limits.IdleTimeout, parseDuration),
			"memory":          positive(&limits.Memory, parseSize),
		}),
		"admin": section(&c.Admin, keys{
			"listen":     scalar(&c.Admin.Listen, orOff(parseListen, "")),
			"token_file": secretFile(&c.Admin.Token),
		}),
		"log": section(&c.Log, keys{
			"level": choice(&c.Log.Level, map[string]slog.Level{
				"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn, "error": slog.LevelError,
			}),
			"format": choice(&c.Log.JSON, map[string]bool{"text": false, "json": true}),
		}),
		"shutdown": section(&c.Shutdown, keys{
			"delay":    pause(&c.Shutdown.Delay, 0),
			"deadline": scalar(&c.Shutdown.Deadline, above(parseDuration, "must be above zero")),
		}),
	}, "pools")
	if _, ok := found["routes"]; !ok {
		v.src.places[&c.Proxy.Routes] = place{found["pools"].line, "routes"}
	}
	if len(v.src.problems) == 0 {
		checkAdmin(v.src, &c.Admin, c.Proxy.Listeners)
		placeStorage(v.src, c)
	}
}

// checkAdmin refuses what the admin server would, so that a check or a reload
// finds it too.
func checkAdmin(src *source, a *Admin, listeners []proxy.Listener) {
	if len(a.Token) > maxSecretBytes || strings.ContainsFunc(a.Token, func(r rune) bool { return r < ' ' || r > '~' }) {
		src.fail(cmp.Or(src.places[&a.Token], place{key: "the environment's " + tokenVariable}),
			"a token is one line of printable ASCII, of at most %s", formatSize(maxSecretBytes))
	}
	host, port, _ := net.SplitHostPort(a.Listen)
	for i := range listeners {
		if address := &listeners[i].Address; *address == a.Listen && port != "0" {
			src.fail(cmp.Or(src.places[address], src.places[&a.Listen]), "the admin server has this address as well as a listener")
		}
	}
	if a.Listen != "" && a.Token == "" && !strings.EqualFold(host, "localhost") && !net.ParseIP(host).IsLoopback() {
		src.fail(src.places[&a.Listen], "an address beyond loopback needs a token: set %s or admin.token_file", tokenVariable)
	}
}

// checkVersion runs first: a later version's keys are not typing mistakes.
func checkVersion(v value) bool {
	if !v.isMapping() {
		return true
	}
	for _, e := range v.entries("") {
		if e.name == "version" {
			scalar(new(int), func(s string) (int, error) {
				if n, err := parseInt(s); err != nil || n != 1 {
					return 0, errors.New("is not a version that this release reads; it reads version 1")
				}
				return 1, nil
			})(e.value)
		}
	}
	return len(v.src.problems) == 0
}

func parseListen(s string) (string, error) {
	_, port, err := net.SplitHostPort(s)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return "", errors.New("is not host:port, such as 127.0.0.1:8080, or :8080 for every interface")
	}
	return s, nil
}

func listener(l *proxy.Listener) decoder {
	return func(v value) {
		address := scalar(&l.Address, parseListen)
		if !v.isMapping() {
			address(v)
			return
		}
		v.mapping(keys{
			"address":        address,
			"tls":            listenerTLS(l),
			"h2c":            boolean(&l.H2C),
			"proxy_protocol": boolean(&l.ProxyProtocol),
		}, "address")
	}
}

// listenerTLS takes one key pair in place or a list of them, and names for ACME.
func listenerTLS(l *proxy.Listener) decoder {
	return func(v value) {
		single := make([]proxy.KeyPair, 1)
		mark(v, &single[0])
		known := keyPair(&single[0])
		known["min_version"] = choice(&l.MinTLSVersion, map[string]uint16{"1.2": tls.VersionTLS12, "1.3": tls.VersionTLS13})
		known["certificates"] = list(&l.Certificates, func(p *proxy.KeyPair) decoder {
			return section(p, keyPair(p), "cert_file", "key_file")
		})
		known["acme"] = func(v value) {
			if list(&l.ACMENames, str)(v); len(l.ACMENames) == 0 {
				v.fail("is empty; list the names to obtain certificates for")
			}
		}
		problems := len(v.src.problems)
		found := v.mapping(known)
		inPlace := single[0].CertFile != "" && single[0].KeyFile != ""
		switch {
		case len(v.src.problems) > problems:
		case inPlace && !hasAny(found, "certificates"):
			l.Certificates = single
		case hasAny(found, "acme") && !hasAny(found, "certificates", "cert_file", "key_file"):
		case len(l.Certificates) == 0 || hasAny(found, "cert_file", "key_file"):
			v.fail("give either cert_file and key_file, or a list of certificates, or names under acme")
		}
	}
}

func keyPair(p *proxy.KeyPair) keys {
	return keys{"cert_file": ownPath(&p.CertFile), "key_file": ownPath(&p.KeyFile)}
}

func hasAny(found map[string]value, names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return found[name].node != nil })
}

func accessLog(a *proxy.AccessLog) decoder {
	return func(v value) {
		mark(v, a)
		if isNull(v.node) {
			return
		}
		v.mapping(keys{
			"format": choice(&a.Format, named(proxy.LogJSON, proxy.LogCombined)),
			"sample": positive(&a.Sample, parseNumber),
			"path": scalar(&a.Path, func(s string) (string, error) {
				switch strings.ToLower(s) {
				case "off":
				case "stdout", "-":
					a.Writer = os.Stdout
				case "stderr":
					a.Writer = os.Stderr
				default:
					return logFile(v.src.resolve(s))
				}
				return "", nil
			}),
		}, "path")
	}
}

// logFile checks what it can of a file that only a running proxy may create.
func logFile(path string) (string, error) {
	if info, err := os.Stat(filepath.Dir(path)); errors.Is(err, os.ErrNotExist) || err == nil && !info.IsDir() {
		return "", errors.New("is in a folder that does not exist")
	}
	return path, nil
}
