// Package forward answers the authentication sub-requests of nginx, Traefik, Caddy and Envoy.
// It stands in for the registry door or the cache door, and so is the one door that imports others.
package forward

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol/oci"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/backend"
	"github.com/claimgate/claimgate/internal/door/cache"
	"github.com/claimgate/claimgate/internal/door/registry"
)

// route is the door's path. Envoy appends the original path to it.
const route = "/auth/forward"

// Door is the forwardAuth section.
type Door struct {
	ForwardAuth *Config `json:"forwardAuth,omitempty"`
}

// Config configures the door.
type Config struct {
	Audiences []string       `json:"audiences,omitempty"`
	Proxy     Proxy          `json:"proxy,omitempty"`
	Protects  door.Protected `json:"protects,omitempty"`
}

// Proxy is a value of forwardAuth.proxy.
type Proxy string

// Choices implements [config.Choice].
func (Proxy) Choices() []string { return []string{"nginx", "traefik", "caddy", "envoy"} }

func (d *Door) protects() door.Protected {
	if d.ForwardAuth == nil {
		return ""
	}
	return d.ForwardAuth.Protects
}

func registryBackend(cfg *door.Config) *backend.Config {
	return door.Find[*registry.Door](cfg).Registry.Backend
}

// Defaults implements [door.Door].
func (d *Door) Defaults(cfg *door.Config) {
	f := d.ForwardAuth
	if f == nil {
		return
	}
	f.Proxy = Proxy(strings.ToLower(string(f.Proxy)))
	f.Protects = cmp.Or(door.Protected(strings.ToLower(string(f.Protects))), door.ProtectsRegistry)
	if rules := door.Find[*cache.Door](cfg); f.Protects == door.ProtectsCache && rules.Cache == nil {
		rules.Cache = &cache.Config{}
		rules.Defaults(cfg)
	}
}

// Describe implements [door.Door].
func (d *Door) Describe(cfg *door.Config) door.Spec {
	spec := door.Spec{
		Name: "forwardAuth", Routes: []string{route + "/*"}, TakesKeys: true, UsesPolicy: true, Protects: d.protects(),
		Sight: door.Sight{Unseen: unseen(cfg), Remedy: "req.client needs http.trustedProxies"}, Complete: door.CompleteAction,
	}
	if d.ForwardAuth != nil {
		spec.On, spec.Audiences = true, d.ForwardAuth.Audiences
	}
	switch spec.Protects {
	case door.ProtectsCache:
		rules := door.Find[*cache.Door](cfg).Describe(cfg)
		spec.Complete, spec.Repository = rules.Complete, rules.Repository
	case door.ProtectsRegistry:
		spec.Params, spec.Complete = door.GuardParams(), door.CompleteGuarded
		if registryBackend(cfg) == nil {
			spec.Sight.BlindPush = " unless registry.backend is set, and refuses every tag write"
		}
	case door.ProtectsAny:
		spec.Lint = func(l door.Linter) {
			policy := cfg.HTTP.AccessControl
			enforced := cfg.Any(func(s door.Spec) bool { return s.UsesPolicy && s.Protects == door.ProtectsRegistry })
			if policy != nil && len(policy.Repositories) > 0 && !enforced {
				l.Warn("forwardAuth.protects", `"any" only authenticates, and cannot enforce accessControl.repositories`)
			}
		}
	}
	return spec
}

// Check implements [door.Door].
func (d *Door) Check(cfg *door.Config, check *config.Checker) {
	f := d.ForwardAuth
	if f == nil {
		return
	}
	check.OneOf("forwardAuth.proxy", f.Proxy)
	check.OneOf("forwardAuth.protects", f.Protects)
	switch f.Protects {
	case door.ProtectsRegistry:
		cfg.NeedAdmission(check)
	case door.ProtectsCache:
		check.WarnIf(!door.Find[*cache.Door](cfg).Cache.AllowPut, "cache.allowPut", "not set, so forwardAuth refuses every upload")
	}
}

// Open implements [door.Door].
func (d *Door) Open(gate *door.Gate) (http.Handler, error) {
	h := &handler{Gate: gate, cfg: d.ForwardAuth, cache: door.Find[*cache.Door](gate.Config)}
	if cfg := registryBackend(gate.Config); cfg != nil {
		h.registry, _ = registry.Proxy(*cfg, gate.Env) // the registry door reports the error
	}
	guard := gate.GuardConfig()
	guard.Describe, guard.BaseURL = h.describe, gate.Edge.ProxiedURL
	var err error
	h.guard, err = oci.New(guard)
	return h, err
}
