package config

import (
	"kwise/proxy"
)

// broadcast takes a mapping, or on or off alone. All but off turn it on in any pool.
func broadcast(b *proxy.Broadcast) decoder {
	return func(v value) {
		if v.isMapping() {
			section(b, keys{"methods": nonEmptyList(&b.Methods, str), "from": nonEmptyList(&b.From, network)})(v)
		} else {
			on := true
			boolean(&on)(v)
			b.Off = !on
		}
		if !b.Off && b.Methods == nil {
			b.Methods = []string{"PURGE", "BAN"}
		}
	}
}
