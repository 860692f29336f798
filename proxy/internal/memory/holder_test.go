package memory

import "testing"

func TestWideSendBuffersTakeAQuarterOfTheLimit(t *testing.T) {
	b := NewBudget()
	b.SetLimit(8 * WideSendBuffer)
	first, second, third := &Account{Budget: b}, &Account{Budget: b}, &Account{Budget: b}
	if got := [...]bool{first.Widen(), first.Widen(), second.Widen(), third.Widen()}; got != [...]bool{true, false, true, false} {
		t.Errorf("widened: %v", got)
	}
	first.Close()
	first.Close()
	var h Holder
	h.Bind(second)
	h.AddBuffered(4 * WideSendBuffer)
	if third.Widen() {
		t.Error("widened while memory is busy")
	}
	h.AddBuffered(-4 * WideSendBuffer)
	if !third.Widen() || first.Widen() {
		t.Error("one connection's end did not make room for exactly one other")
	}
}
