package cluster

import (
	"strings"
	"testing"

	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

// The image has no zone files. This machine's cannot be hidden from a program, so look for the zones inside it.
func TestBinaryCarriesTimeZones(t *testing.T) {
	Equal(t, "it has a zone's data", strings.Contains(Read(t, e2e.Binary(t)), "Antarctica/RotheraTZif"), true)
}
