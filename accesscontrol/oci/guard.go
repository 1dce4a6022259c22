// Package oci puts a policy in front of an OCI registry.
//
// [Guard.Protect] wraps the registry's handler, and [Guard.Login] is the realm
// that its challenges point to:
//
//	mux.Handle("/v2/", guard.Protect(registry))
//	mux.Handle("/auth/token", guard.Login())
//
// Where the request cannot be changed, as in an authentication hook, use [Guard.Check].
package oci

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
)

// Authenticator checks a credential. An [*authn.Authenticator] is one. Errors
// should be of type [*authn.Error]; any other counts as an outage.
type Authenticator interface {
	Authenticate(ctx context.Context, token string) (authn.Identity, error)
}

// Config holds the parts of a [Guard]. Authenticator and Policy are required.
type Config struct {
	Authenticator Authenticator
	Policy        *accesscontrol.Policy
	// Realm is where challenges send clients. Unless it is a URL, they go to /auth/token under BaseURL.
	Realm string
	// Service is the name in challenges. The default is "claimgate".
	Service string
	// BaseURL returns the scheme and host at which the caller reached the server. The default takes them from r.
	BaseURL func(r *http.Request) string
	// Describe fills in what conditions see of r. The default is [Describe].
	Describe func(r *http.Request) accesscontrol.Request
	// Observe, if set, is told of every decision.
	Observe func(r *http.Request, event Event)
}

// Event is one decision. Err is set if the request was malformed (a
// [*Refusal]), or if its credential or the registry failed; otherwise Decision holds.
type Event struct {
	Identity authn.Identity
	// Action is one of the policy's actions, or "ping", "catalog" or "login".
	Action, Repository, Reference string
	Decision                      accesscontrol.Decision
	Err                           error
}

// Guard authenticates and authorizes registry requests. It is safe for concurrent use.
type Guard struct {
	cfg   Config
	realm string
}

// New returns a guard for cfg.
func New(cfg Config) (*Guard, error) {
	if cfg.Authenticator == nil || cfg.Policy == nil {
		return nil, errors.New("oci: a guard needs an Authenticator and a Policy")
	}
	if cfg.BaseURL == nil {
		cfg.BaseURL = func(r *http.Request) string {
			if r.TLS != nil {
				return "https://" + r.Host
			}
			return "http://" + r.Host
		}
	}
	if cfg.Describe == nil {
		cfg.Describe = Describe
	}
	if cfg.Observe == nil {
		cfg.Observe = func(*http.Request, Event) {}
	}
	return &Guard{cfg: cfg, realm: realmURL(cfg.Realm)}, nil
}

// Describe returns what conditions see of r. The client is the peer of the
// connection; ForwardedFor is whatever that peer sent.
func Describe(r *http.Request) accesscontrol.Request {
	req := accesscontrol.Request{Method: r.Method, UserAgent: r.UserAgent()}
	req.ClientIP, _, _ = net.SplitHostPort(r.RemoteAddr)
	for _, line := range r.Header["X-Forwarded-For"] {
		for hop := range strings.SplitSeq(line, ",") {
			req.ForwardedFor = append(req.ForwardedFor, strings.TrimSpace(hop))
		}
	}
	if r.TLS != nil {
		req.TLSVersion = strings.TrimPrefix(tls.VersionName(r.TLS.Version), "TLS ")
	}
	return req
}

// anonymousToken is what the login route gives a caller without a credential. It stands for none.
const anonymousToken = "anonymous"

// visit is one request on its way through the guard.
type visit struct {
	*Guard
	route
	r  *http.Request
	id authn.Identity
	// loggedIn is set for any credential, the anonymous token included.
	loggedIn bool
	context  accesscontrol.Request
}

// begin parses and authenticates r.
func (g *Guard) begin(r *http.Request) (visit, *Refusal) {
	rt, refusal := parseRoute(r)
	if refusal != nil {
		g.cfg.Observe(r, Event{Err: refusal})
		return visit{}, refusal
	}
	v := visit{Guard: g, route: rt, r: r, context: g.cfg.Describe(r)}
	token, err := authn.Credential(r)
	v.loggedIn = err == nil
	switch {
	case errors.Is(err, authn.ErrNoCredential):
		err = nil
	case err == nil && token != anonymousToken:
		v.id, err = g.cfg.Authenticator.Authenticate(r.Context(), token)
	}
	if err != nil {
		g.cfg.Observe(r, Event{Action: v.actionName(), Repository: v.repository, Reference: v.reference, Err: err})
		return visit{}, g.refuseCredential(r, rt.scope(), err)
	}
	return v, nil
}

func (v *visit) actionName() string {
	switch v.kind {
	case routeBase:
		return "ping"
	case routeCatalog:
		return "catalog"
	default:
		return string(v.action)
	}
}

func (v *visit) decide(action accesscontrol.Action, repository, reference string) Event {
	req := v.context
	req.Action, req.Repository, req.Reference = action, repository, reference
	return Event{
		Identity: v.id, Action: string(action), Repository: repository, Reference: reference,
		Decision: v.cfg.Policy.Decide(v.r.Context(), v.id, req),
	}
}

// conclude reports e and returns its refusal, if it is one.
func (v *visit) conclude(e Event) *Refusal {
	v.cfg.Observe(v.r, e)
	switch {
	case e.Err != nil:
		return refuse(http.StatusBadGateway, "UNAVAILABLE", "the registry could not be asked")
	case e.Decision.Allowed:
		return nil
	case v.id.Anonymous() && v.loggedIn:
		// Without an error, containerd would send the anonymous token five times more.
		return v.challenge(v.r, v.scope(), "insufficient_scope", "authentication required")
	case v.id.Anonymous():
		return v.challenge(v.r, v.scope(), "", "authentication required")
	case v.id.Delegated():
		// Only a 401 makes the client go back to its token service for more.
		scope := v.scope()
		if e.Repository != v.repository {
			scope += " repository:" + e.Repository + ":pull"
		}
		return v.challenge(v.r, scope, "insufficient_scope", "the token's access claim does not include this")
	case e.Decision.Message != "":
		return refuse(http.StatusForbidden, "DENIED", e.Decision.Message)
	case e.Repository == "":
		return refuse(http.StatusForbidden, "DENIED", "the policy does not allow the "+e.Action)
	}
	return refuse(http.StatusForbidden, "DENIED", "the policy does not allow "+e.Action+" on "+e.Repository)
}

// ping answers /v2/. Without a credential it always challenges, since most
// clients learn of the realm nowhere else.
func (v *visit) ping() *Refusal {
	allowed := !v.id.Anonymous() || v.loggedIn && v.cfg.Policy.AdmitsAnonymous()
	return v.conclude(Event{Identity: v.id, Action: "ping", Decision: accesscontrol.Decision{Allowed: allowed}})
}

// Check decides r without changing it or seeing its response, and so grants
// less than [Guard.Protect]: a mount needs read on its source, the catalog needs
// an admin, and a tag write needs both create and update. If registry is not
// nil, it is asked instead which of the two a tag needs; a push that races with
// another can then still move a tag. The refusal is nil if r may pass.
func (g *Guard) Check(r *http.Request, registry http.Handler) (authn.Identity, *Refusal) {
	v, refusal := g.begin(r)
	switch {
	case refusal != nil:
	case v.kind == routeBase:
		refusal = v.ping()
	case v.kind == routeCatalog:
		refusal = v.conclude(Event{Identity: v.id, Action: "catalog", Decision: g.cfg.Policy.DecideCatalog(r.Context(), v.id, v.context)})
	case len(v.tags) > 0:
		refusal = v.authorizeTags(registry)
	default:
		refusal = v.conclude(v.decide(v.action, v.repository, v.reference))
		if refusal == nil && v.mount {
			refusal = v.conclude(v.decideMount())
		}
	}
	if refusal != nil {
		return authn.Identity{}, refusal
	}
	return v.id, nil
}

func (v *visit) decideMount() Event {
	if v.source == "" {
		return Event{Identity: v.id, Action: "mount", Repository: v.repository, Decision: accesscontrol.Decision{
			Reason: "the mount has no single valid source", Message: "a mount needs one mount and one from parameter",
		}}
	}
	return v.decide(accesscontrol.Read, v.source, "")
}

// Protect returns a handler for /v2/ that passes to registry only what the
// policy allows, with the identity in the request's context and without the
// credential. It asks registry whether a tag exists, turns a mount from an
// unreadable repository into an ordinary upload, and filters the catalog.
func (g *Guard) Protect(registry http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		v, refusal := g.begin(r)
		if refusal == nil {
			refusal = v.serve(w, registry)
		}
		if refusal != nil {
			refusal.Write(w)
		}
	})
}

func (v *visit) serve(w http.ResponseWriter, registry http.Handler) *Refusal {
	switch {
	case v.kind == routeBase:
		refusal := v.ping()
		if refusal == nil {
			writeJSON(w, struct{}{})
		}
		return refusal
	case v.kind == routeCatalog:
		return v.serveCatalog(w, registry)
	case len(v.tags) > 0:
		return v.pushTags(w, registry)
	}
	if refusal := v.conclude(v.decide(v.action, v.repository, v.reference)); refusal != nil {
		return refusal
	}
	next := v.passOn(v.r.Context())
	if v.mount && v.conclude(v.decideMount()) != nil {
		target, query := *next.URL, next.URL.Query()
		query.Del("mount")
		query.Del("from")
		target.RawQuery = query.Encode()
		next.URL, next.RequestURI = &target, target.RequestURI()
	}
	registry.ServeHTTP(w, next)
	return nil
}

// passOn returns the request for the registry.
func (v *visit) passOn(ctx context.Context) *http.Request {
	next := v.r.WithContext(authn.NewContext(ctx, v.id))
	next.Header = make(http.Header, len(v.r.Header))
	for name, values := range v.r.Header {
		if name != "Authorization" {
			next.Header[name] = values
		}
	}
	return next
}
