package config

import (
	"strings"

	"gopkg.in/yaml.v3"

	"kwise/proxy"
)

func route(r *proxy.Route) decoder {
	return func(v value) {
		mark(v, r)
		problems := len(v.src.problems)
		found := v.mapping(keys{
			"scheme":      choice(&r.Scheme, named(proxy.SchemeHTTP, proxy.SchemeHTTPS)),
			"host":        hosts(r),
			"path_prefix": str(&r.PathPrefix),
			"pool":        str(&r.Pool),
			"redirect": section(&r.Redirect, keys{
				"to":     str(&r.Redirect.To),
				"status": positive(&r.Redirect.Status, parseInt),
			}, "to"),
			"strip_prefix":     boolean(&r.StripPrefix),
			"rewrite_location": boolean(&r.RewriteLocation),
			"request_headers":  headerRules(&r.RequestHeaders),
			"response_headers": headerRules(&r.ResponseHeaders),
			"max_body_bytes":   positiveOrOff(&r.MaxBodyBytes, parseSize, 0),
			"timeouts": section(&r.Timeouts, keys{
				"response": positive(&r.Timeouts.Response, parseDuration),
				"body":     positive(&r.Timeouts.Body, parseDuration),
				"tunnel":   positive(&r.Timeouts.Tunnel, parseDuration),
			}),
		})
		if len(v.src.problems) == problems && !hasAny(found, "pool", "redirect") {
			v.fail(`"pool" is required, or else "redirect"`)
		}
	}
}

// hosts takes one host, or a list of them.
func hosts(r *proxy.Route) decoder {
	return func(v value) {
		if v.node.Kind == yaml.SequenceNode {
			nonEmptyList(&r.Hosts, str)(v)
		} else {
			str(&r.Host)(v)
		}
	}
}

func headerRules(h *proxy.HeaderRules) decoder {
	return section(h, keys{
		"remove":   list(&h.Remove, str),
		"set":      headerValues(&h.Set),
		"template": headerValues(&h.Template),
	})
}

func headerValues(dst *map[string]string) decoder {
	return func(v value) {
		mark(v, dst)
		*dst = map[string]string{}
		for _, e := range v.entries("a mapping from header names to values") {
			content, _ := e.verbatim()
			(*dst)[e.name] = strings.TrimSpace(content)
		}
	}
}
