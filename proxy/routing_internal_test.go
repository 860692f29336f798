package proxy

import (
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"kwise/balancer"
)

func routedOptions() Options {
	path, _ := ParseKeySource("path")
	return Options{
		Listeners: []Listener{{Address: ":80"}},
		Routes:    []Route{{Pool: "web"}, {Pool: "web", PathPrefix: "/a"}},
		Pools: []Pool{{
			Balancer: balancer.Options{Name: "web", Secret: []byte("0123456789abcdef"), Pins: []balancer.Pin{{Key: "k", Backend: "a"}, {Key: "l", Backend: "b"}}},
			Backends: []Backend{{Name: "a", Address: "a:1"}, {Name: "b", Address: "b:1"}},
			Keys:     []KeySource{path, {}},
		}},
	}
}

func TestRoutingNamesTheSettingThatDiffers(t *testing.T) {
	usual := routedOptions().withDefaults().routing()["web"]
	for i, c := range []struct {
		want   string
		change func(*Options, *Pool)
	}{
		{"keys", func(_ *Options, p *Pool) { slices.Reverse(p.Keys) }},
		{"pins", func(_ *Options, p *Pool) { p.Balancer.Pins[0].Backend, p.Balancer.Pins[1].Backend = "b", "a" }},
		{"backends", func(_ *Options, p *Pool) { p.Backends[0].Weight = 2 }},
		{"addresses", func(_ *Options, p *Pool) { p.Backends[0].Address, p.Backends[1].Address = "b:1", "a:1" }},
		{"rollover", func(_ *Options, p *Pool) { p.Balancer.Rollover = time.Minute }},
		{"max_load_factor", func(_ *Options, p *Pool) { p.Balancer.MaxLoadFactor = 1.25 }},
		{"health.rise", func(_ *Options, p *Pool) { p.Health.Rise = 9 }},
		{"routes", func(o *Options, _ *Pool) { o.Routes[1].PathPrefix = "/b" }},
		{"listeners", func(o *Options, _ *Pool) { o.Listeners[0].ProxyProtocol = true }},
		{"trusted_proxies", func(o *Options, _ *Pool) { o.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")} }},
		{"", func(o *Options, p *Pool) {
			slices.Reverse(o.Routes)
			slices.Reverse(p.Backends)
			slices.Reverse(p.Balancer.Pins)
			o.Listeners = []Listener{{Address: ":81"}, {Address: ":82", H2C: true}}
			o.AccessLog.Path, p.Balancer.ShowKeys = "log", true
			p.Balancer.Family, p.Balancer.SlowStart, p.Health.Rise = "Polynomial", 10*time.Second, 2 // the defaults
		}},
	} {
		o := routedOptions()
		c.change(&o, &o.Pools[0])
		got := o.withDefaults().routing()["web"]
		maps.DeleteFunc(got, func(name, digest string) bool { return usual[name] == digest })
		if names := strings.Join(slices.Sorted(maps.Keys(got)), " "); names != c.want {
			t.Errorf("case %d: got %q, want %q", i, names, c.want)
		}
	}
}

func TestRoutingCountsASettingThatNobodyListed(t *testing.T) {
	type later struct {
		Name   string
		Nested struct{ On bool }
		List   []struct{ Share float64 }
		Map    map[string]string
		Ptr    *int
	}
	seen := map[digest]int{}
	for i, value := range []later{
		{}, {Name: "a"}, {Name: "b"}, {Nested: struct{ On bool }{true}}, {Ptr: new(1)}, {Ptr: new(2)},
		{List: []struct{ Share float64 }{{1}, {2}}}, {List: []struct{ Share float64 }{{2}, {1}}},
		{Map: map[string]string{"a": ""}}, {Map: map[string]string{"a": "b"}},
	} {
		d := digestValue("Later", reflect.ValueOf(value))
		if earlier, same := seen[d]; same {
			t.Errorf("values %d and %d have one digest", earlier, i)
		}
		seen[d] = i
	}
	if digestValue("Later", reflect.ValueOf(struct{ Name string }{"a"})) != digestValue("Later", reflect.ValueOf(later{Name: "a"})) {
		t.Error("settings that are off change the digest")
	}
}

func TestRoutingListsOnlyFieldsThatExist(t *testing.T) {
	for _, path := range slices.Concat(slices.Collect(maps.Keys(besideRouting)), slices.Collect(maps.Keys(inAnyOrder))) {
		at := reflect.TypeFor[Options]()
		for name := range strings.SplitSeq(path, ".") {
			if at.Kind() == reflect.Slice {
				at = at.Elem()
			}
			field, ok := at.FieldByName(name)
			if !ok {
				t.Fatalf("Options has no %s", path)
			}
			at = field.Type
		}
	}
}
