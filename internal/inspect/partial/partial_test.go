package partial_test

import (
	"testing"

	"github.com/claimgate/claimgate/internal/inspect/partial"
	. "github.com/claimgate/claimgate/internal/testkit"
)

// A condition holds without a field only if no value of that field could change it.
func TestAFieldThatIsNotGiven(t *testing.T) {
	var judge partial.Judge
	for expression, want := range map[string]partial.Verdict{
		"req.tag == 's' || req.action == 'read'":           partial.Always,
		"req.tag == 's' && req.action != 'read'":           partial.Never,
		"[1, 2].exists(x, x == 1 || req.tag == 's')":       partial.Always,
		"[2, 1].exists(x, x == 1 || req.tag == 's')":       partial.Depends,
		"[1].exists(x, req.tag == 's' || x == 1)":          partial.Depends,
		"[1, 2].exists_one(x, x == 1 || req.tag == 's')":   partial.Depends,
		"[1, 2].all(x, x == 1 || req.tag != 's')":          partial.Depends,
		"![1, 2].exists(x, x == 2 && req.?tag.hasValue())": partial.Depends,
	} {
		Equal(t, expression, judge.Verdict(t.Context(), expression, map[string]any{"action": "read"}, nil), want)
	}
}
