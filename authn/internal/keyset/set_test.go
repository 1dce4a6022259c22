package keyset_test

import (
	"testing"
	"time"

	"github.com/claimgate/claimgate/authn/internal/keyset"
	. "github.com/claimgate/claimgate/internal/testkit"
)

func TestAnotherTokensFetchThatEndsBetweenLookAndDemand(t *testing.T) {
	first, second := NewECKey().JWK("1", "sig", "ES256"), NewECKey().JWK("2", "sig", "ES256")
	for name, c := range map[string]struct {
		before, after string
		again         bool
	}{
		"the first of all":          {"", first, false},
		"one that brings a new key": {first, first + "," + second, false},
		"one that may be too early": {first, first, true},
	} {
		t.Run(name, func(t *testing.T) {
			dir, arrived := t.TempDir(), time.Now()
			set := keyset.New(keyset.Source{Location: keyset.Location{JWKSFile: dir + "/keys.json"}, Refresh: time.Hour}, func(*keyset.Snapshot) {})
			fetch := func(keys string) {
				Write(t, dir, "keys.json", `{"keys": [`+keys+`]}`)
				set.Demand(arrived.Add(-time.Second), set.Snapshot()).Wait(t.Context())
				OK(t, set.Snapshot().Err)
			}
			if c.before != "" {
				fetch(c.before)
			}
			seen := set.Snapshot()
			fetch(c.after)
			flight := set.Demand(arrived, seen)
			Equal(t, "fetched again", flight != nil && flight.Wait(t.Context()), c.again)
		})
	}
}
