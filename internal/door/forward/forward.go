// Package forward answers the authentication sub-requests of nginx, Traefik, Caddy and Envoy.
package forward

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/accesscontrol/oci"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/cacheguard"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
)

// Path is the door's route. Envoy appends the original path to it.
const Path = "/auth/forward"

type handler struct {
	*door.Gate
	cfg      *config.ForwardAuth
	guard    *oci.Guard
	registry http.Handler
}

// New returns the door. registry, unless nil, is asked whether a tag exists.
func New(env *door.Env, registry http.Handler) (http.Handler, error) {
	h := &handler{Gate: env.Gate(config.DoorForwardAuth), cfg: env.Config.ForwardAuth, registry: registry}
	guard := h.GuardConfig()
	guard.Describe, guard.BaseURL = h.describe, env.Edge.ProxiedURL
	var err error
	h.guard, err = oci.New(guard)
	return h, err
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	original, problem := h.original(r)
	var id authn.Identity
	switch {
	case problem != nil:
		h.Invalid(r, audit.Record{}, problem)
	case h.cfg.Protects == config.ProtectsRegistry:
		var refusal *oci.Refusal
		if id, refusal = h.guard.Check(original, h.registry); refusal != nil {
			refusal.Status = h.status(refusal.Status)
			refusal.Write(w)
			return
		}
	case h.cfg.Protects == config.ProtectsCache:
		id, problem = cacheguard.Check(h.Gate, w, original, h.describe(original))
	default:
		id, problem = h.checkAny(w, original)
	}
	if problem != nil {
		problem.Status = h.status(problem.Status)
		problem.WriteText(w, r)
		return
	}
	groups := h.Policy.Groups(id)
	for i, group := range groups {
		groups[i] = encode(group)
	}
	// Both are sent even if empty, so that the proxy overwrites what the caller sent under these names.
	w.Header().Set("X-Auth-Request-User", encode(id.Username()))
	w.Header().Set("X-Auth-Request-Groups", strings.Join(groups, ","))
	w.WriteHeader(http.StatusOK)
}

// status keeps a refusal one for nginx, which turns anything but 401 and 403 into a 500.
func (h *handler) status(status int) int {
	if h.cfg.Proxy == "nginx" && status < http.StatusInternalServerError && status != http.StatusUnauthorized && status != http.StatusTooManyRequests {
		return http.StatusForbidden
	}
	return status
}

// AnyIdentity is the decision on every authenticated caller where the door protects "any".
var AnyIdentity = accesscontrol.Decision{Allowed: true, Rule: "forwardAuth.protects"}

func (h *handler) checkAny(w http.ResponseWriter, r *http.Request) (authn.Identity, *door.Problem) {
	id, err := h.Caller(r)
	// No key is given this scope, so this asks whether the credential has scopes at all.
	if err == nil && !id.Covers("*", "*", "*") {
		err = door.Rejection("a key that is narrowed to registry scopes opens nothing else")
	}
	rec := audit.Record{Action: "access", Reference: r.URL.Path}
	if err != nil {
		return authn.Identity{}, h.Refused(w, r, rec, err).Challenge(w)
	}
	rec.Identity = id
	h.Decided(r, rec, AnyIdentity)
	return id, nil
}

// original rebuilds the caller's request from the headers of the configured
// proxy, and only from those: each proxy passes on the others' headers unchecked.
func (h *handler) original(r *http.Request) (*http.Request, *door.Problem) {
	if len(h.Config.HTTP.TrustedProxies) > 0 && !h.Edge.FromProxy(r) {
		return nil, door.Problemf(http.StatusForbidden, "only http.trustedProxies may ask")
	}
	method, target := r.Method, strings.TrimPrefix(r.RequestURI, Path)
	if h.cfg.Proxy != "envoy" {
		methodHeader, targetHeader := "X-Forwarded-Method", "X-Forwarded-Uri"
		if h.cfg.Proxy == "nginx" {
			methodHeader, targetHeader = "X-Original-Method", "X-Original-Uri"
		}
		methods, targets := r.Header[methodHeader], r.Header[targetHeader]
		if len(methods) == 1 && methods[0] != "" && len(targets) == 1 {
			method, target = methods[0], targets[0]
		} else if h.cfg.Protects != config.ProtectsAny {
			return nil, door.Problemf(http.StatusBadRequest, "%s must send one %s and one %s header", h.cfg.Proxy, methodHeader, targetHeader)
		}
	}
	if h.cfg.Protects == config.ProtectsAny && !strings.HasPrefix(target, "/") {
		target = "/"
	}
	parsed, err := url.ParseRequestURI(target)
	if err != nil || !strings.HasPrefix(target, "/") || strings.Contains(target, "#") {
		return nil, door.Problemf(http.StatusBadRequest, "the original request's target is not a path")
	}
	original := r.WithContext(r.Context())
	original.Method, original.URL, original.RequestURI = method, parsed, target
	original.Body, original.ContentLength = http.NoBody, -1 // it may have had one
	return original, nil
}

// Unseen is what belongs to the proxy's own connection, and is hidden from conditions.
func Unseen(cfg *config.Config) accesscontrol.Unseen {
	if len(cfg.HTTP.TrustedProxies) == 0 {
		return accesscontrol.UnseenTLS | accesscontrol.UnseenClient
	}
	return accesscontrol.UnseenTLS
}

func (h *handler) describe(r *http.Request) accesscontrol.Request {
	req := h.Edge.Describe(r)
	if req.Unseen |= Unseen(h.Config); !h.Edge.FromProxy(r) || len(req.ForwardedFor) == 0 {
		req.Unseen |= accesscontrol.UnseenClient
	}
	return req
}

// encode percent-encodes what could end a header, split a list or be trimmed away.
func encode(text string) string {
	var out strings.Builder
	for _, c := range []byte(text) {
		if c <= ' ' || c >= 0x7f || c == '%' || c == ',' || c == '"' {
			fmt.Fprintf(&out, "%%%02X", c)
		} else {
			out.WriteByte(c)
		}
	}
	return out.String()
}
