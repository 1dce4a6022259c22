// Package cache is the door to a Nix binary cache, or any store that speaks plain HTTP.
package cache

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/backend"
)

// Door is the cache section. Without a backend it holds the rules for another door that protects the cache.
type Door struct {
	Cache *Config `json:"cache,omitempty"`
}

// Config configures the door.
type Config struct {
	Audiences    []string        `json:"audiences,omitempty"`
	Backend      *backend.Config `json:"backend,omitempty"`
	Repository   string          `json:"repository,omitempty"`
	AllowPut     bool            `json:"allowPut,omitempty"`
	AllowDelete  bool            `json:"allowDelete,omitempty"`
	ProtectReads bool            `json:"protectReads,omitempty"`
}

// Defaults implements [door.Door].
func (d *Door) Defaults(*door.Config) {
	if d.Cache != nil {
		d.Cache.Repository = cmp.Or(d.Cache.Repository, "cache")
	}
}

// Describe implements [door.Door]. The cache has every path that is no other door's.
func (d *Door) Describe(cfg *door.Config) door.Spec {
	spec := door.Spec{Name: "cache", Routes: []string{"/*"}, TakesKeys: true, UsesPolicy: true, Complete: d.Complete}
	if c := d.Cache; c != nil {
		spec.On, spec.Audiences, spec.Protects, spec.Repository = c.Backend != nil, c.Audiences, door.ProtectsCache, c.Repository
		spec.Reload = func(running *door.Config) ([]string, error) {
			if (c.AllowPut || c.AllowDelete) && len(cfg.Issuers()) == 0 && len(running.Issuers()) > 0 {
				return nil, errors.New("http.auth.bearer.oidc: to remove the last issuer would let anyone write to the cache, which needs a restart")
			}
			return nil, nil
		}
	}
	return spec
}

// Check implements [door.Door].
func (d *Door) Check(cfg *door.Config, check *config.Checker) {
	c := d.Cache
	if c == nil {
		return
	}
	guarded := cfg.Any(func(s door.Spec) bool { return s.Protects == door.ProtectsCache })
	check.Need(guarded, "cache.backend", "required, unless forwardAuth protects the cache")
	c.Backend.Check(check, "cache.backend")
	check.Need(accesscontrol.ValidRepository(c.Repository), "cache.repository", "%q is not a repository name", c.Repository)
	check.Need(!c.ProtectReads || len(cfg.Issuers()) > 0, "cache.protectReads", "needs an issuer under http.auth.bearer.oidc")
	check.WarnIf(len(cfg.Issuers()) == 0 && (c.AllowPut || c.AllowDelete), "cache", "no issuer is configured, so anyone may write")
}

// Open implements [door.Door].
func (d *Door) Open(gate *door.Gate) (http.Handler, error) {
	b, err := backend.New(*d.Cache.Backend, gate.Secrets)
	if err != nil {
		return nil, config.Under("cache.backend", err)
	}
	proxy := b.Proxy(backend.ProxyOptions{
		Transport: b.SignIn(), Root: "/", Log: gate.Recorder.Log(), Private: d.Cache.ProtectReads,
		Fail: func(w http.ResponseWriter, r *http.Request, message string) {
			door.Problemf(http.StatusBadGateway, "%s", message).WriteText(w, r)
		},
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, problem := d.Guard(gate, w, r, gate.Edge.Describe(r)); problem != nil {
			problem.WriteText(w, r)
			return
		}
		proxy.ServeHTTP(w, r)
	}), nil
}
