package proxy

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"reflect"
	"regexp"
	"strings"

	"kwise/balancer"
)

// Routing has a digest for each setting that can change where a pool's requests
// go, under a name such as "pins" or "health.rise". Replicas that share a secret
// have the same digest for a setting if they agree on it. Without the secret, a
// digest tells nothing.
type Routing map[string]string

// RoutingAddresses names the digest of the listed backends' addresses. It stands
// apart, since two replicas may reach one server by different addresses.
const RoutingAddresses = "addresses"

// Every field of Options counts as routing unless it is listed here, so a new
// setting that nobody thought about is compared, rather than overlooked.
var besideRouting = setOf(`
	Logger Limits AccessLog
	Listeners.Address Listeners.Certificates Listeners.MinTLSVersion Listeners.H2C
	Routes.StripPrefix Routes.RewriteLocation Routes.MaxBodyBytes Routes.RequestHeaders Routes.ResponseHeaders Routes.Timeouts
	Pools.HitHeader Pools.Broadcast Pools.Protocol Pools.Resolve Pools.TLS Pools.Connections Pools.Backends.TLS Pools.Backends.Address
	Pools.Discovery.TLS Pools.Discovery.Resolver Pools.Discovery.Interval Pools.Discovery.Timeout
	Pools.Balancer.Secret Pools.Balancer.Backends Pools.Balancer.Now Pools.Balancer.Logger Pools.Balancer.Caller
	Pools.Balancer.Risk Pools.Balancer.History Pools.Balancer.ShowKeys Pools.Balancer.UnevenAbove`)

// The order of a list counts unless it is listed here.
var inAnyOrder = setOf(`Listeners Routes Routes.Hosts TrustedProxies Pools.Backends Pools.Health.Statuses
	Pools.Health.EjectStatuses Pools.Retry.Statuses`)

func setOf(paths string) map[string]bool {
	set := map[string]bool{}
	for path := range strings.FieldsSeq(paths) {
		set[path] = true
	}
	return set
}

// routing takes checked options with their defaults, and answers by pool.
func (o Options) routing() map[string]Routing {
	pools := o.Pools
	o.Pools = nil
	shared := map[string]digest{}
	digestSettings(shared, "", reflect.ValueOf(o))
	delete(shared, "Pools")

	byPool := map[string]Routing{}
	for _, p := range pools {
		p.Balancer = p.Balancer.WithDefaults()
		if p.Balancer.ImbalanceBurst == balancer.ImbalanceSlack {
			p.Balancer.ImbalanceBurst = 0 // to agree with a release that lacks the setting
		}
		own := map[string]digest{}
		digestSettings(own, "Pools.", reflect.ValueOf(p))
		addresses := map[string]string{}
		for _, b := range p.Backends {
			addresses[b.Name] = b.Address
		}
		own[RoutingAddresses] = digestValue("", reflect.ValueOf(addresses))
		routing := Routing{}
		for _, digests := range []map[string]digest{shared, own} {
			for path, d := range digests {
				mac := hmac.New(sha256.New, p.Balancer.Secret)
				fmt.Fprintf(mac, "routing %s %x", path, d)
				routing[settingName(path)] = hex.EncodeToString(mac.Sum(nil)[:8])
			}
		}
		byPool[p.Balancer.Name] = routing
	}
	return byPool
}

var wordStart = regexp.MustCompile(`([a-z])([A-Z])`)

func settingName(path string) string {
	path = strings.TrimPrefix(strings.TrimPrefix(path, "Pools."), "Balancer.")
	return strings.ToLower(wordStart.ReplaceAllString(path, "${1}_$2"))
}

// digestSettings gives each field of a struct, and of the structs in it, a digest.
func digestSettings(into map[string]digest, prefix string, v reflect.Value) {
	for field, value := range v.Fields() {
		switch path := prefix + field.Name; {
		case besideRouting[path]:
		case value.Kind() == reflect.Struct && field.IsExported():
			digestSettings(into, path+".", value)
		default:
			into[path] = digestValue(path, value)
		}
	}
}

// digest is zero for a value that is zero or empty. So a release that adds a
// setting, which is off by default, agrees with the one before.
type digest [2]uint64

func digestBytes(b []byte) digest {
	sum := sha256.Sum256(b)
	return digest{binary.BigEndian.Uint64(sum[:]), binary.BigEndian.Uint64(sum[8:])}
}

// add is commutative.
func (d *digest) add(other digest) { d[0], d[1] = d[0]+other[0], d[1]+other[1] }

func (d *digest) addLabelled(label string, other digest) {
	if other != (digest{}) {
		d.add(digestBytes(fmt.Appendf(nil, "%q %x", label, other)))
	}
}

func digestValue(path string, v reflect.Value) (d digest) {
	if v.CanInterface() && (v.Kind() != reflect.Pointer || !v.IsNil()) {
		switch value := v.Interface().(type) {
		case []balancer.Pin:
			return digestPins(value)
		case fmt.Stringer:
			if v.Kind() == reflect.Struct { // such as a KeySource, whose zero has a meaning
				return digestBytes([]byte(value.String()))
			}
		}
	}
	switch kind := v.Kind(); {
	case v.IsZero():
	case kind == reflect.Struct:
		for field, value := range v.Fields() {
			if inner := path + "." + field.Name; !besideRouting[inner] {
				d.addLabelled(field.Name, digestValue(inner, value))
			}
		}
	case kind == reflect.Slice || kind == reflect.Array:
		seen := map[digest]bool{}
		for i := range v.Len() {
			switch item := digestValue(path, v.Index(i)); {
			case !inAnyOrder[path]:
				d.addLabelled(fmt.Sprint(i), item)
			case !seen[item]:
				seen[item] = true
				d.addLabelled("", item)
			}
		}
	case kind == reflect.Map:
		for key, value := range v.Seq2() {
			d.addLabelled(fmt.Sprint(key), digestBytes(fmt.Appendf(nil, "%x", digestValue(path, value))))
		}
	case kind == reflect.Pointer || kind == reflect.Interface:
		return digestValue(path, v.Elem())
	case kind == reflect.Func || kind == reflect.Chan:
		return digestBytes([]byte("set")) // which is all that two processes can compare
	default:
		return digestBytes(fmt.Append(nil, v))
	}
	return d
}

// digestPins takes any order, and spares millions of pins the cost of reflection.
func digestPins(pins []balancer.Pin) (d digest) {
	var b []byte
	for _, pin := range pins {
		b = append(append(append(b[:0], pin.Backend...), 0), pin.Key...)
		d.add(digestBytes(b))
	}
	return d
}

// Routing returns the digests of a pool's settings, or nil if there is no such
// pool. The caller must not change them.
func (s *Server) Routing(pool string) Routing { return s.current.Load().routing[pool] }
