// Package cache is the door to a Nix binary cache, or any store that speaks plain HTTP.
package cache

import (
	"net/http"

	"github.com/claimgate/claimgate/internal/cacheguard"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/backend"
)

// New returns the handler for every path that is no other door's.
func New(env *door.Env) (http.Handler, error) {
	b, err := backend.New(*env.Config.Cache.Backend)
	if err != nil {
		return nil, config.Under("cache.backend", err)
	}
	gate := env.Gate(config.DoorCache)
	proxy := b.Proxy(backend.ProxyOptions{
		Transport: b.SignIn(), Root: "/", Log: env.Recorder.Log(),
		Fail: func(w http.ResponseWriter, r *http.Request, message string) {
			door.Problemf(http.StatusBadGateway, "%s", message).WriteText(w, r)
		},
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, problem := cacheguard.Check(gate, w, r, env.Edge.Describe(r)); problem != nil {
			problem.WriteText(w, r)
			return
		}
		proxy.ServeHTTP(w, r)
	}), nil
}
