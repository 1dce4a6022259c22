package door

import (
	"slices"

	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/config"
)

func (c *Config) entryAudiences() []string {
	var all []string
	for _, issuer := range c.Issuers() {
		all = append(all, issuer.Audiences...)
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// namedBy reports whether a door that passes the test names the audience.
func (c *Config) namedBy(audience string, test func(Spec) bool) bool {
	return slices.ContainsFunc(c.Specs, func(s Spec) bool { return test(s) && slices.Contains(s.Audiences, audience) })
}

// Audiences returns the audiences that open a door: those that it names, or
// else all that the entries accept and that no door has reserved.
func (c *Config) Audiences(door Spec) []string {
	if len(door.Audiences) > 0 {
		return door.Audiences
	}
	return slices.DeleteFunc(c.entryAudiences(), func(audience string) bool {
		return c.namedBy(audience, func(s Spec) bool { return s.Reserved })
	})
}

// Views returns what a door authenticates with: tokens for OIDC tokens, and keys
// for the claims behind API keys. keys is nil where they open nothing.
//
// A key opens what its token would have, so that buying one widens nothing; only
// an audience that the seller alone names stands in, at the doors that are not reserved.
func (e *Env) Views(door Spec) (tokens, keys *authn.Authenticator) {
	cfg := e.Config
	tokens = e.Tokens.WithAudiences(cfg.Audiences(door)...)
	if !door.TakesKeys || !cfg.Any(func(s Spec) bool { return s.SellsKeys }) {
		return tokens, nil
	}
	var standIns []string
	for _, seller := range cfg.Specs {
		for _, audience := range seller.Audiences {
			if seller.SellsKeys && !cfg.namedBy(audience, func(s Spec) bool { return !s.SellsKeys }) {
				standIns = append(standIns, audience)
			}
		}
	}
	if len(standIns) == 0 || door.Reserved {
		return tokens, tokens
	}
	return tokens, tokens.WithStandIns(standIns...)
}

func (c *Config) checkAudiences(check *config.Checker) {
	accepted := c.entryAudiences()
	for _, spec := range c.Specs {
		for _, audience := range spec.Audiences {
			_, listed := slices.BinarySearch(accepted, audience)
			check.WarnIf(!listed, spec.Name+".audiences",
				"no issuer entry lists %q, so it admits nobody; a door's audiences only narrow those of the entries", audience)
		}
	}
}
