package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

var reference = regexp.MustCompile(`^\$\{([A-Za-z_][A-Za-z0-9_]*)(:-[^{}]*)?\}`)

// expand replaces ${NAME} and ${NAME:-default} in one scalar, and $${ with a
// literal ${. What a variable holds is never expanded or parsed as YAML.
func (s *source) expand(raw string) (string, error) {
	var out strings.Builder
	for {
		i := strings.Index(raw, "${")
		if i < 0 {
			return out.String() + raw, nil
		}
		if i > 0 && raw[i-1] == '$' {
			out.WriteString(raw[:i] + "{")
			raw = raw[i+2:]
			continue
		}
		m := reference.FindStringSubmatch(raw[i:])
		if m == nil {
			return "", errors.New("write a variable as ${NAME} or ${NAME:-default}, and a literal ${ as $${")
		}
		name := m[1]
		fallback, hasFallback := strings.CutPrefix(m[2], ":-")
		content, set := s.lookupEnv(name)
		switch {
		case content != "":
			s.variables[name] = content
		case hasFallback:
			content = fallback
		case !set:
			return "", fmt.Errorf("the environment variable %s is not set", clip(name))
		}
		if s.expanded += len(content); s.expanded > maxExpandedBytes {
			return "", fmt.Errorf("variables add more than the limit of %s", formatSize(maxExpandedBytes))
		}
		out.WriteString(raw[:i] + content)
		raw = raw[i+len(m[0]):]
	}
}

// secretVariable reads a secret from the environment. It is trimmed as one in
// a file is, so that both ways of passing it give the same routing.
func (s *source) secretVariable(name string) string {
	content, _ := s.lookupEnv(name)
	return strings.TrimSpace(content)
}
