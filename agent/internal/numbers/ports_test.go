package numbers

import "testing"

func TestEveryPortButTheFirstIsDrawnInTurn(t *testing.T) {
	var p Ports
	for n := range 2 * (portCount - 1) {
		port := p.Draw()
		p.Count(port, 1)
		if want := firstPort + 1 + n%(portCount-1); int(port) != want {
			t.Fatalf("session %d gets port %d, want %d", n, port, want)
		}
	}
}
