package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

func str(dst *string) decoder {
	return scalar(dst, func(s string) (string, error) { return s, nil })
}

func file(dst *string) decoder {
	return func(v value) {
		scalar(dst, func(s string) (string, error) { return v.src.input(s), nil })(v)
	}
}

// ownPath decodes the name of a file or folder that the proxy looks after by
// itself, so that a change of it calls for no reload.
func ownPath(dst *string) decoder {
	return func(v value) {
		scalar(dst, func(s string) (string, error) { return v.src.resolve(s), nil })(v)
	}
}

// secretFile decodes the name of a file into the secret that it holds.
func secretFile[T string | []byte](dst *T) decoder {
	return func(v value) {
		mark(v, dst)
		name, ok := v.text()
		if !ok {
			return
		}
		data, err := readText(v.src.input(name), maxSecretBytes)
		secret := strings.TrimSpace(string(data))
		switch {
		case err != nil:
			v.fail("cannot read the file named here: %v", err)
		case secret == "":
			v.fail("the file named here is empty")
		}
		*dst = T(secret)
	}
}

// choice decodes one of a few words, in any case.
func choice[T any](dst *T, words map[string]T) decoder {
	return scalar(dst, func(s string) (T, error) {
		chosen, ok := words[strings.ToLower(s)]
		if !ok {
			names := slices.Sorted(maps.Keys(words))
			return chosen, fmt.Errorf("is not one of %s%s", strings.Join(names, ", "), suggest(s, names))
		}
		return chosen, nil
	})
}

// named makes the words of a choice from the values' own names.
func named[T ~string](values ...T) map[string]T {
	words := map[string]T{}
	for _, v := range values {
		words[strings.ToLower(string(v))] = v
	}
	return words
}

func boolean(dst *bool) decoder {
	return scalar(dst, func(s string) (bool, error) {
		switch strings.ToLower(s) {
		case "true", "yes", "on":
			return true, nil
		case "false", "no", "off":
			return false, nil
		}
		return false, errors.New("is neither true nor false")
	})
}

type quantity interface{ ~int | ~int64 | ~float64 }

// positive decodes a number for a field in which zero selects the default.
func positive[T quantity](dst *T, parse func(string) (T, error)) decoder {
	return scalar(dst, above(parse, "must be above zero; leave the key out for the default"))
}

// positiveOrOff also takes the word off, which it stores as off.
func positiveOrOff[T quantity](dst *T, parse func(string) (T, error), off T) decoder {
	return scalar(dst, orOff(above(parse, "must be above zero, or off"), off))
}

func above[T quantity](parse func(string) (T, error), complaint string) func(string) (T, error) {
	return func(s string) (T, error) {
		n, err := parse(s)
		if err == nil && n <= 0 {
			err = errors.New(complaint)
		}
		return n, err
	}
}

func orOff[T any](parse func(string) (T, error), off T) func(string) (T, error) {
	return func(s string) (T, error) {
		if strings.EqualFold(s, "off") {
			return off, nil
		}
		return parse(s)
	}
}

// pause decodes a duration that may be 0 or off, which it stores as none.
func pause(dst *time.Duration, none time.Duration) decoder {
	return scalar(dst, orOff(func(s string) (time.Duration, error) {
		d, err := parseDuration(s)
		if d < 0 {
			err = errors.New("must not be negative")
		}
		return cmp.Or(d, none), err
	}, none))
}

var decimal = regexp.MustCompile(`^[-+]?(\d+(_\d+)*(\.\d*)?|\.\d+)([eE][-+]?\d+)?$`)

func parseNumber(s string) (float64, error) {
	if !decimal.MatchString(s) {
		return 0, errors.New("is not a number such as 2 or 0.05")
	}
	f, err := strconv.ParseFloat(strings.ReplaceAll(s, "_", ""), 64)
	if err != nil {
		return 0, errors.New("is too large")
	}
	return f, nil
}

func parseInt(s string) (int, error) {
	f, err := parseNumber(s)
	switch {
	case err != nil || f != math.Trunc(f):
		return 0, errors.New("is not a whole number")
	case math.Abs(f) > math.MaxInt32:
		return 0, errors.New("is too large")
	}
	return int(f), nil
}

var days = regexp.MustCompile(`^(\d{1,5})d(\d.*)?$`)

// parseDuration reads Go's durations, and whole days of 24 hours before them.
func parseDuration(s string) (time.Duration, error) {
	if f, err := parseNumber(s); err == nil && f != 0 {
		return 0, errors.New("needs a unit: ms, s, m, h or d")
	}
	if m := days.FindStringSubmatch(s); m != nil {
		n, _ := strconv.Atoi(m[1])
		s = strconv.Itoa(24*n) + "h" + m[2]
	}
	d, err := time.ParseDuration(s)
	if err != nil {
		return 0, errors.New("is not a duration such as 500ms, 30s, 5m, 1h30m or 7d")
	}
	return d, nil
}

var (
	size      = regexp.MustCompile(`^([-\d._]+) ?([a-z]*)$`)
	sizeUnits = map[string]float64{
		"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
		"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
	}
)

func parseSize[T int | int64](s string) (T, error) {
	if m := size.FindStringSubmatch(strings.ToLower(s)); m != nil {
		f, err := parseNumber(m[1])
		if unit, ok := sizeUnits[m[2]]; ok && err == nil && (unit > 1 || f == math.Trunc(f)) {
			bytes := math.Round(f * unit)
			if math.Abs(bytes) > 1<<53 || float64(T(bytes)) != bytes {
				return 0, errors.New("is too large")
			}
			return T(bytes), nil
		}
	}
	return 0, errors.New("is not a size such as 4096, 32KiB or 10MB")
}

func formatSize(bytes int64) string {
	if bytes >= 1<<20 {
		return fmt.Sprintf("%d MiB", bytes>>20)
	}
	return fmt.Sprintf("%d KiB", bytes>>10)
}

// network decodes a CIDR prefix, or an address as a prefix of its own.
func network(dst *netip.Prefix) decoder {
	return scalar(dst, func(s string) (netip.Prefix, error) {
		if addr, err := netip.ParseAddr(s); err == nil && addr.Zone() == "" {
			addr = addr.Unmap()
			return netip.PrefixFrom(addr, addr.BitLen()), nil
		}
		prefix, err := netip.ParsePrefix(s)
		if err != nil {
			return prefix, errors.New("is not an IP address or a network such as 10.0.0.0/8")
		}
		return prefix.Masked(), nil
	})
}
