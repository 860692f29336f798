package balancer

// WithDefaults returns o with the values that a Pool would use in place of its
// zeros. Options that Validate refuses come back as they are.
func (o Options) WithDefaults() Options {
	plain := o
	plain.Pins = nil // whose table is costly
	c, err := plain.compile(nil)
	if err != nil {
		return o
	}
	c.Backends, c.Pins = o.Backends, o.Pins
	return c.Options
}
