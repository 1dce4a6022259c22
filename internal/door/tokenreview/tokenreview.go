// Package tokenreview is the Kubernetes API server's authentication webhook.
package tokenreview

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
)

// Door is the tokenReview section.
type Door struct {
	TokenReview Config `json:"tokenReview,omitzero"`
}

// Config configures the door.
type Config struct {
	Enabled   bool     `json:"enabled,omitempty"`
	Audiences []string `json:"audiences,omitempty"`
}

// Defaults implements [door.Door].
func (d *Door) Defaults(*door.Config) {}

// Describe implements [door.Door].
func (d *Door) Describe(*door.Config) door.Spec {
	return door.Spec{
		Name: "tokenReview", On: d.TokenReview.Enabled, Routes: []string{"/auth/tokenreview"},
		Audiences: d.TokenReview.Audiences, OwnRules: true,
	}
}

// Check implements [door.Door]. It warns of each door whose tokens would also be logins to the cluster.
func (d *Door) Check(cfg *door.Config, check *config.Checker) {
	own := d.Describe(cfg)
	if !own.On {
		return
	}
	logins := cfg.Audiences(own)
	for _, other := range cfg.Specs {
		if !other.On || other.Name == own.Name {
			continue
		}
		meant := meantFor(cfg, other, own.Audiences)
		if i := slices.IndexFunc(meant, func(audience string) bool { return slices.Contains(logins, audience) }); i >= 0 {
			check.WarnIf(true, "tokenReview.audiences",
				"a token for the %s door, with the audience %q, is also a login to the API server; list here an audience that no other door's callers use", other.Name, meant[i])
		}
	}
}

// meantFor returns the audiences that the callers of another door can be expected to use.
// If that door names none, they use those that are not named for the cluster, provided there are any.
func meantFor(cfg *door.Config, other door.Spec, forCluster []string) []string {
	if len(other.Audiences) > 0 || !other.UsesPolicy {
		return other.Audiences
	}
	all := cfg.Audiences(other)
	rest := slices.DeleteFunc(slices.Clone(all), func(audience string) bool { return slices.Contains(forCluster, audience) })
	if len(rest) == 0 {
		return all
	}
	return rest
}

// Judge implements [door.Door]. It refuses the names that Kubernetes gives powers to, since the API server takes ours as they are.
func (d *Door) Judge(env *door.Env) (door.Judge, error) {
	reserved := func(name string) bool { return strings.HasPrefix(name, "system:") }
	return door.WithToken(func(_ context.Context, id authn.Identity, c door.Case) accesscontrol.Decision {
		if reserved(id.Username()) || slices.ContainsFunc(env.Policy.Groups(id), reserved) {
			const reason = "usernames and groups that begin with system: are reserved for Kubernetes"
			c.Trace.Fail("door", reason)
			c.Trace.Suggest("give the username and the groups another prefix, in claimMapping or in accessControl.groups")
			return accesscontrol.Decision{Rule: "tokenReview", Reason: reason}
		}
		return accesscontrol.Decision{Allowed: true, Rule: "tokenReview"}
	}), nil
}

// Open implements [door.Door].
func (d *Door) Open(gate *door.Gate) (http.Handler, error) { return handler{gate}, nil }
