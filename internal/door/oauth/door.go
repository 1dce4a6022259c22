// Package oauth trades an OIDC token for an API key (RFC 8693), and lets the key's holder revoke it (RFC 7009).
package oauth

import (
	"context"
	"net/http"
	"time"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/state/apikey"
)

const (
	tokenPath  = "/oauth/token"
	revokePath = "/oauth/revoke"
)

// Door is the apiKeys section.
type Door struct {
	APIKeys Config `json:"apiKeys,omitzero"`
}

// Config configures the door.
type Config struct {
	Enabled     bool            `json:"enabled,omitempty"`
	Audiences   []string        `json:"audiences,omitempty"`
	Lifetime    *authn.Duration `json:"lifetime,omitempty"`
	MaxLifetime *authn.Duration `json:"maxLifetime,omitempty"`
}

// Defaults implements [door.Door].
func (d *Door) Defaults(*door.Config) {
	config.Default(&d.APIKeys.MaxLifetime, time.Hour)
	config.Default(&d.APIKeys.Lifetime, min(15*time.Minute, time.Duration(*d.APIKeys.MaxLifetime)))
}

// Describe implements [door.Door].
func (d *Door) Describe(*door.Config) door.Spec {
	return door.Spec{
		Name: "apiKeys", On: d.APIKeys.Enabled, Routes: []string{tokenPath, revokePath}, Revokes: true,
		Audiences: d.APIKeys.Audiences, SellsKeys: true, MintsKeys: true,
	}
}

// Check implements [door.Door].
func (d *Door) Check(_ *door.Config, check *config.Checker) {
	check.Lifetime("apiKeys.maxLifetime", d.APIKeys.MaxLifetime)
	check.Lifetime("apiKeys.lifetime", d.APIKeys.Lifetime)
	check.Need(*d.APIKeys.Lifetime <= *d.APIKeys.MaxLifetime, "apiKeys.lifetime", "must not exceed maxLifetime")
}

// Judge implements [door.Door]. An accepted token may buy a key, since the key
// opens no more than the token, unless the key would outlive its revocation.
func (d *Door) Judge(*door.Env) (door.Judge, error) {
	sell := door.WithToken(func(context.Context, authn.Identity, door.Case) accesscontrol.Decision {
		return accesscontrol.Decision{Allowed: true, Rule: "apiKeys"}
	})
	return func(ctx context.Context, c door.Case) door.Verdict {
		v := sell(ctx, c)
		if v.Identity.Revocable() {
			c.Trace.Fail("revocation", "%v", apikey.ErrRevocable)
			c.Trace.Suggest("send the token itself, and read its file again for each use; the kubelet keeps it fresh")
			return door.Verdict{Identity: v.Identity, Err: apikey.ErrRevocable}
		}
		return v
	}, nil
}

// Open implements [door.Door].
func (d *Door) Open(gate *door.Gate) (http.Handler, error) {
	h := handler{gate, d.APIKeys}
	exchange, revoke := h.endpoint("exchange", h.exchange), h.endpoint("revoke", h.revoke)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == revokePath:
			revoke.ServeHTTP(w, r)
		case d.APIKeys.Enabled:
			exchange.ServeHTTP(w, r)
		default:
			door.NotFound(w, r)
		}
	}), nil
}
