package server

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/admin"
	"github.com/claimgate/claimgate/internal/door/cache"
	"github.com/claimgate/claimgate/internal/door/exchange"
	"github.com/claimgate/claimgate/internal/door/forward"
	"github.com/claimgate/claimgate/internal/door/nuget"
	"github.com/claimgate/claimgate/internal/door/oauth"
	"github.com/claimgate/claimgate/internal/door/registry"
	"github.com/claimgate/claimgate/internal/door/tokenreview"
	"github.com/claimgate/claimgate/internal/door/tokenservice"
)

// generation is everything that a reload replaces in one step. A request keeps the one that it started with.
type generation struct {
	*door.Env
	certificate *tls.Certificate
	// publicMetrics never turns true on a reload, whose cause may be a file that was cut short.
	publicMetrics bool

	// The handlers of doors that are off are nil.
	registry                                                                registry.Door
	tokenService                                                            tokenservice.Door
	oauth                                                                   oauth.Door
	forward, tokenReview, nuget, exchange, admin, cache, metrics, readiness http.Handler
}

// build compiles cfg without changing anything. The error joins all problems.
func (s *Server) build(cfg *config.Config, previous *generation) (*generation, error) {
	g := &generation{Env: &door.Env{Config: cfg, Store: s.store, Recorder: s.recorder, Edge: door.NewEdge(cfg.HTTP)}}
	var inherited *authn.Authenticator
	if previous != nil {
		inherited = previous.Tokens
	}
	if g.Limiter = door.NewLimiter(cfg.HTTP.RateLimit); previous != nil && previous.Config.HTTP.RateLimit == cfg.HTTP.RateLimit {
		g.Limiter = previous.Limiter
	}
	var errs []error
	failed := func(err error) bool {
		errs = append(errs, err)
		return err != nil
	}
	// After a failure, stand-ins that admit nobody let the doors report their own problems too.
	var err error
	if g.Tokens, err = cfg.Authenticator(inherited, s.observeFetch); failed(err) {
		g.Tokens, _ = authn.New(authn.Config{}) // an empty configuration is valid
	}
	if g.Policy, err = cfg.Policy(); failed(err) {
		g.Policy = &accesscontrol.Policy{}
	}
	if files := cfg.HTTP.TLS; files != nil && files.Cert != "" && files.Key != "" {
		certificate, err := tls.LoadX509KeyPair(files.Cert, files.Key)
		if g.certificate = &certificate; err != nil {
			failed(fmt.Errorf("http.tls: %w", err))
		}
	}
	failed(g.openDoors(s.embedded))
	g.publicMetrics = wantsPublicMetrics(cfg) && (previous == nil || previous.publicMetrics)
	g.metrics, g.readiness = s.metrics.handler(g.Env, g.publicMetrics), http.HandlerFunc(g.serveReadiness)
	if err := errors.Join(errs...); err != nil {
		g.Tokens.Close()
		return nil, err
	}
	return g, nil
}

func (g *generation) openDoors(storage http.Handler) error {
	cfg := g.Config
	var errs [8]error
	var proxy http.Handler
	if cfg.Registry.Backend != nil {
		proxy, errs[0] = registry.Proxy(*cfg.Registry.Backend, g.Recorder.Log())
		storage = proxy
	}
	g.registry, errs[1] = registry.New(g.Env, storage)
	if cfg.Serves(config.DoorTokenService) && cfg.TokenService.SigningKeyFile != "" {
		g.tokenService, errs[2] = tokenservice.New(g.Env)
	}
	if cfg.Serves(config.DoorForwardAuth) {
		g.forward, errs[3] = forward.New(g.Env, proxy)
	}
	if cfg.Serves(config.DoorTokenReview) {
		g.tokenReview = tokenreview.New(g.Env)
	}
	if cfg.Serves(config.DoorAPIKeys) {
		g.oauth = oauth.New(g.Env)
	} else if cfg.Serves(config.DoorNuGet) {
		g.oauth.Revoke = oauth.New(g.Env).Revoke
	}
	if cfg.Serves(config.DoorNuGet) {
		g.nuget, errs[4] = nuget.New(g.Env)
	}
	if cfg.Serves(config.DoorExchange) {
		g.exchange, errs[5] = exchange.New(g.Env)
	}
	if cfg.Admin.TokenFile != "" {
		g.admin, errs[6] = admin.New(g.Env)
	}
	if cfg.Serves(config.DoorCache) {
		g.cache, errs[7] = cache.New(g.Env)
	}
	return errors.Join(errs[:]...)
}

// route picks the handler without cleaning the path, which each door must see
// as it came. The route of a door that is off stays reserved, so that a token
// sent there never reaches the cache's backend.
func (g *generation) route(path string) http.Handler {
	under := func(prefix string) bool {
		rest, ok := strings.CutPrefix(path, prefix)
		return ok && (rest == "" || rest[0] == '/')
	}
	switch {
	case under("/v2"):
		return g.registry.API
	case under(forward.Path):
		return g.forward
	case under("/admin"):
		return g.admin
	case path == nuget.IndexPath, under(nuget.TokenPath), under(nuget.PackagePath), under(nuget.SymbolPath):
		return g.nuget
	}
	switch path {
	case "/livez":
		return http.HandlerFunc(serveLiveness)
	case "/readyz":
		return g.readiness
	case "/metrics":
		return g.metrics
	case "/auth/token", "/zot/auth/token":
		return g.registry.Login
	case "/realm/token":
		return g.tokenService.Token
	case "/realm/jwks":
		return g.tokenService.JWKS
	case "/auth/tokenreview":
		return g.tokenReview
	case "/oauth/token":
		return g.oauth.Token
	case "/oauth/revoke":
		return g.oauth.Revoke
	case "/exchange", "//exchange":
		return g.exchange
	}
	return g.cache
}
