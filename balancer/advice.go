package balancer

import (
	"fmt"
	"slices"
	"strings"
)

// Caller describes the proxy around a pool, so that advice fits its settings. It has
// no effect on routing, but a change in where keys come from starts a new window.
type Caller struct {
	// Keys names where keys come from, as in "ip" or "header:x-user". With "none"
	// among them, requests are meant to go without.
	Keys []string `json:"keys"`

	TrustedProxies bool `json:"trusted_proxies"` // some are configured
	Probes         bool `json:"probes"`          // the backends are probed
}

// Setup is the settings that findings depend on. Its methods are all the advice
// that a pool gives: none recommends what is set already, and each says what its
// remedy costs.
type Setup struct {
	Caller
	UnevenAbove  float64 `json:"uneven_above"`
	MaxImbalance float64 `json:"max_imbalance"`
	Sticky       bool    `json:"sticky"`
	OnBreach     bool    `json:"on_breach"`
	Rollover     bool    `json:"rollover"`
	Keyless      Keyless `json:"keyless,omitempty"`
}

func (c *settings) setup() Setup {
	return Setup{
		Caller: c.Caller, UnevenAbove: c.UnevenAbove, MaxImbalance: c.MaxImbalance,
		Sticky: c.Sticky, OnBreach: c.OnBreach, Rollover: c.Rollover > 0, Keyless: c.Keyless,
	}
}

// harm is what moving a key to another backend does.
func (s Setup) harm() string {
	if s.Sticky {
		return "empties caches"
	}
	return "breaks sessions and empties caches"
}

// forHotKeys is the advice for keys that overload their home.
func (s Setup) forHotKeys() string {
	cost := "the requests that it moves miss their sessions and caches."
	if s.Sticky {
		cost = "it moves only requests without a session, which miss their caches."
	}
	switch {
	case s.MaxImbalance == 0:
		return "Set max_imbalance: 1.05 to spread hot keys; " + cost +
			" A hot key is then cached on several backends: kwise sends PURGE and BAN to all of them, and any other purge must reach each one."
	case s.MaxImbalance > s.UnevenAbove:
		return fmt.Sprintf("Lower max_imbalance from %v, or raise stats.uneven_above if this is fine; %s", s.MaxImbalance, cost)
	}
	return "max_imbalance allows each replica a burst, which shows in so few requests: lower imbalance_burst, or lengthen stats.window."
}

func (s Setup) forBreach(reseeded bool) string {
	switch {
	case reseeded:
		return "The seed has changed since; if this recurs, look for a client that chooses its keys."
	case s.OnBreach:
		return "A reseed follows when the window closes, unless reseed.cooldown holds it back."
	}
	return s.forSeed()
}

func (s Setup) forSeed() string { return `Run "kwise reseed". ` + s.reseedCost() }

func (s Setup) reseedCost() string {
	cost := "A reseed moves most keys, which " + s.harm()
	if s.Rollover {
		return cost + " in the course of the rollover."
	}
	return cost + "; reseed.rollover spreads that over time."
}

func (Setup) forPins() string {
	return "Move some pins to other backends; their sessions and caches stay behind."
}

func (Setup) forSessions() string {
	return `They even out as they end; "kwise drain" keeps new ones away meanwhile, and breaks none.`
}

func (s Setup) forOneKey() string {
	switch {
	case !slices.Contains(s.Keys, "ip") && !slices.Contains(s.Keys, "header:x-forwarded-for"):
		return fmt.Sprintf("Unless one client is flooding the pool, %s does not tell requests apart: "+
			"choose another, which %s once.", s.key(), s.harm())
	case s.TrustedProxies:
		return "If the clients come through a proxy, its address is missing from trusted_proxies, or it sends no X-Forwarded-For. " +
			"Mending that " + s.harm() + " once."
	}
	return "If the clients come through a proxy or a CDN, list it in trusted_proxies, so that each is known by its own address. " +
		"That " + s.harm() + " once."
}

// keylessWay says where a request without a key goes.
func (s Setup) keylessWay() string {
	switch s.Keyless {
	case RoundRobin:
		return "to the backends in turn"
	case LeastRequests:
		return "to the least busy backends"
	default:
		return "to random backends"
	}
}

// affine reports whether a client is meant to stay with a backend.
func (s Setup) affine() bool { return s.Sticky || !slices.Equal(s.Keys, []string{"none"}) }

func (Setup) forSaturated() string {
	return "Add backends, look for slow ones, or raise max_requests if they can take more. A longer queue helps only with bursts."
}

func (s Setup) key() string {
	if len(s.Keys) == 0 {
		return "the key"
	}
	return "the key (" + strings.Join(s.Keys, ", ") + ")"
}

// forFailing is the advice for a backend that stays in the pool while it fails.
func (s Setup) forFailing() string {
	if s.Probes {
		return "Its probes have not taken it out. Check its logs, or " + s.drain()
	}
	return "Check its logs, or " + s.drain() + " With health.path, probes could do that."
}

func (s Setup) forSlow() string {
	return "Check its machine and whether its keys cost more, or " + s.drain()
}

func (s Setup) drain() string {
	if !s.affine() {
		return `take it out with "kwise drain".`
	}
	if s.Sticky {
		return `take it out with "kwise drain --force", which breaks its sessions.`
	}
	return `take it out with "kwise drain", which breaks its sessions.`
}
