package forward

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/accesscontrol/oci"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/cache"
)

const (
	userHeader   = "X-Auth-Request-User"
	groupsHeader = "X-Auth-Request-Groups"
)

// identityHeader matches both, with any separators: CGI, WSGI and PHP take "_" or "." for "-".
var identityHeader = regexp.MustCompile(`(?i)^x[^a-z0-9]auth[^a-z0-9]request[^a-z0-9](user|groups)$`)

type handler struct {
	*door.Gate
	cfg   *Config
	cache *cache.Door
	guard *oci.Guard
	// registry, unless nil, is asked whether a tag exists.
	registry http.Handler
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	original, problem := h.original(r)
	var id authn.Identity
	switch {
	case problem != nil:
		h.Invalid(r, audit.Record{}, problem)
	case h.cfg.Protects == door.ProtectsRegistry:
		var refusal *oci.Refusal
		if id, refusal = h.guard.Check(original, h.registry); refusal != nil {
			refusal.Status = h.status(refusal.Status)
			refusal.Write(w)
			return
		}
	case h.cfg.Protects == door.ProtectsCache:
		id, problem = h.cache.Guard(h.Gate, w, original, h.describe(original))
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
	w.Header().Set(userHeader, encode(id.Username()))
	w.Header().Set(groupsHeader, strings.Join(groups, ","))
	w.WriteHeader(http.StatusOK)
}

// status keeps a refusal one for nginx, which turns anything but 401 and 403 into a 500.
func (h *handler) status(status int) int {
	if h.cfg.Proxy == "nginx" && status < http.StatusInternalServerError && status != http.StatusUnauthorized && status != http.StatusTooManyRequests {
		return http.StatusForbidden
	}
	return status
}

func (h *handler) checkAny(w http.ResponseWriter, r *http.Request) (authn.Identity, *door.Problem) {
	rec := audit.Record{Action: "access", Reference: r.URL.Path}
	v := h.Judge(r, &rec, audit.Question{Request: accesscontrol.Request{Action: "access"}}, h.CallerOf(r))
	if v.Err != nil {
		return authn.Identity{}, h.Refused(w, r, rec, v.Err).Challenge(w)
	}
	h.Record(r, rec)
	return v.Identity, nil
}

// original rebuilds the caller's request from the headers of the configured
// proxy, and only from those: each proxy passes on the others' headers unchecked.
func (h *handler) original(r *http.Request) (*http.Request, *door.Problem) {
	if len(h.Config.HTTP.TrustedProxies) > 0 && !h.Edge.FromProxy(r) {
		return nil, door.Problemf(http.StatusForbidden, "only http.trustedProxies may ask")
	}
	for name := range r.Header {
		// The proxy overwrites only the exact names, and would pass this on beside them.
		if name != userHeader && name != groupsHeader && identityHeader.MatchString(name) {
			return nil, door.Problemf(http.StatusBadRequest, "a request may not carry another spelling of %s or %s", userHeader, groupsHeader)
		}
	}
	method, target := r.Method, strings.TrimPrefix(r.RequestURI, route)
	if h.cfg.Proxy != "envoy" {
		methodHeader, targetHeader := "X-Forwarded-Method", "X-Forwarded-Uri"
		if h.cfg.Proxy == "nginx" {
			methodHeader, targetHeader = "X-Original-Method", "X-Original-Uri"
		}
		methods, targets := r.Header[methodHeader], r.Header[targetHeader]
		if len(methods) == 1 && methods[0] != "" && len(targets) == 1 {
			method, target = methods[0], targets[0]
		} else if h.cfg.Protects != door.ProtectsAny {
			return nil, door.Problemf(http.StatusBadRequest, "%s must send one %s and one %s header", h.cfg.Proxy, methodHeader, targetHeader)
		}
	}
	if h.cfg.Protects == door.ProtectsAny && !strings.HasPrefix(target, "/") {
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

func (h *handler) describe(r *http.Request) accesscontrol.Request {
	req := h.Edge.Describe(r)
	if req.Unseen |= unseen(h.Config); !h.Edge.FromProxy(r) || len(req.ForwardedFor) == 0 {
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
