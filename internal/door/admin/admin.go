// Package admin is the API for trust policies and keys.
package admin

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/config/document"
	"github.com/claimgate/claimgate/internal/config/textfile"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/state/apikey"
	"github.com/claimgate/claimgate/internal/state/store"
	"github.com/claimgate/claimgate/internal/state/trust"
)

const pageSize = 1000

type handler struct {
	*door.Gate
	// tokenHash lets tokens of any length be compared in constant time.
	tokenHash [sha256.Size]byte
	routes    *http.ServeMux
}

// result is a successful answer. details says for the audit log what was changed.
type result struct {
	status  int
	body    any
	details map[string]string
}

// refusal is an error that is the caller's. Any other is the store's.
type refusal struct{ *door.Problem }

func (r refusal) Error() string { return r.Message }

func badRequest(format string, args ...any) error {
	return refusal{door.Problemf(http.StatusBadRequest, format, args...)}
}

// Door is the admin section.
type Door struct {
	Admin Config `json:"admin,omitzero"`
}

// Config configures the door.
type Config struct {
	TokenFile string `json:"tokenFile,omitempty"`
}

// Defaults implements [door.Door].
func (d *Door) Defaults(*door.Config) {}

// Describe implements [door.Door].
func (d *Door) Describe(*door.Config) door.Spec {
	return door.Spec{Name: "admin", On: d.Admin.TokenFile != "", Routes: []string{"/admin/*"}, NeedsStore: true}
}

// Check implements [door.Door].
func (d *Door) Check(*door.Config, *config.Checker) {}

// Judge implements [door.Door].
func (d *Door) Judge(*door.Env) (door.Judge, error) {
	return door.WithToken(func(context.Context, authn.Identity, door.Case) accesscontrol.Decision {
		return accesscontrol.Decision{Rule: "admin.tokenFile", Reason: "only the admin token opens this door"}
	}), nil
}

// Open implements [door.Door].
func (d *Door) Open(gate *door.Gate) (http.Handler, error) {
	token, err := gate.Secrets.Line(d.Admin.TokenFile)
	if err != nil {
		return nil, fmt.Errorf("admin.tokenFile: %w", err)
	}
	h := &handler{Gate: gate, tokenHash: sha256.Sum256([]byte(token)), routes: http.NewServeMux()}
	h.route("POST /admin/trust-policies", h.addPolicy)
	h.route("GET /admin/trust-policies", func(_ http.ResponseWriter, r *http.Request) (result, error) {
		username := strings.TrimSpace(r.URL.Query().Get("username"))
		if username != "" && !trust.ValidUsername(username) {
			return result{}, badRequest("not a username")
		}
		policies, err := h.Store.Policies(r.Context(), username)
		return result{status: http.StatusOK, body: policies}, err
	})
	h.route("GET /admin/trust-policies/{id}", func(_ http.ResponseWriter, r *http.Request) (result, error) {
		policy, err := h.Store.Policy(r.Context(), r.PathValue("id"))
		return result{status: http.StatusOK, body: policy}, err
	})
	h.route("DELETE /admin/trust-policies/{id}", func(_ http.ResponseWriter, r *http.Request) (result, error) {
		id := r.PathValue("id")
		return result{status: http.StatusNoContent, details: map[string]string{"policy_id": id}}, h.Store.DeletePolicy(r.Context(), id)
	})
	h.route("DELETE /admin/keys/{id}", func(_ http.ResponseWriter, r *http.Request) (result, error) {
		id := r.PathValue("id")
		return result{status: http.StatusNoContent, details: map[string]string{"key_id": id}}, h.Store.Revoke(r.Context(), id)
	})
	h.route("GET /admin/keys", paged(h.Store.Keys, func(k store.Key) string { return k.ID }))
	h.route("GET /admin/exchanges", paged(h.Store.Exchanges, func(e store.Exchange) string { return e.ID }))
	return h, nil
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	token, err := authn.Credential(r)
	if given := sha256.Sum256([]byte(token)); err == nil && subtle.ConstantTimeCompare(given[:], h.tokenHash[:]) != 1 {
		err = door.Rejection("not the admin token")
	}
	if err != nil {
		w.Header().Set("WWW-Authenticate", "Bearer")
		h.Refused(w, r, audit.Record{Action: "admin"}, err).WriteJSON(w, r)
		return
	}
	h.routes.ServeHTTP(w, r)
}

var idFormat = regexp.MustCompile(`^[0-9a-f]{0,64}$`)

func (h *handler) route(pattern string, serve func(http.ResponseWriter, *http.Request) (result, error)) {
	h.routes.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		res, err := result{}, store.ErrNotFound
		if idFormat.MatchString(r.PathValue("id")) {
			res, err = serve(w, r)
		}
		rec := audit.Record{Action: pattern}
		refused, malformed := errors.AsType[refusal](err)
		switch {
		case malformed:
			h.Invalid(r, rec, refused.Problem).WriteJSON(w, r)
		case errors.Is(err, store.ErrNotFound):
			h.Invalid(r, rec, door.Problemf(http.StatusNotFound, "nothing has this id")).WriteJSON(w, r)
		case err != nil:
			h.Refused(w, r, rec, apikey.StoreDown(err)).WriteJSON(w, r)
		default:
			rec.Details = res.details
			h.Decided(r, rec, accesscontrol.Decision{Allowed: true, Rule: "admin.tokenFile"})
			if res.body == nil {
				w.WriteHeader(res.status)
			} else {
				door.WriteJSON(w, res.status, res.body)
			}
		}
	})
}

func paged[T any](list func(context.Context, string, int) ([]T, error), id func(T) string) func(http.ResponseWriter, *http.Request) (result, error) {
	return func(w http.ResponseWriter, r *http.Request) (result, error) {
		after, limit := r.URL.Query().Get("after"), pageSize
		if text := r.URL.Query().Get("limit"); text != "" {
			limit, _ = strconv.Atoi(text) // a failure gives 0, which is refused
		}
		if !idFormat.MatchString(after) || limit < 1 || limit > pageSize {
			return result{}, badRequest("after must be an id, and limit from 1 to %d", pageSize)
		}
		items, err := list(r.Context(), after, limit+1)
		if len(items) > limit {
			items = items[:limit]
			w.Header().Set("Link", fmt.Sprintf(`<%s?after=%s&limit=%d>; rel="next"`, r.URL.Path, id(items[limit-1]), limit))
		}
		return result{status: http.StatusOK, body: items}, err
	}
}

func (h *handler) addPolicy(w http.ResponseWriter, r *http.Request) (result, error) {
	body, problem := door.ReadBody(r, door.MaxBody)
	if problem != nil {
		return result{}, refusal{problem}
	}
	policy, err := h.readPolicy(body)
	if err != nil {
		return result{}, badRequest("%s", strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	policy.ID, policy.Created = apikey.NewID(), time.Now().UTC().Truncate(time.Millisecond)
	if err := h.Store.AddPolicy(r.Context(), policy); err != nil {
		return result{}, err
	}
	w.Header().Set("Location", "/admin/trust-policies/"+policy.ID)
	audited, err := json.Marshal(policy)
	return result{http.StatusCreated, policy, map[string]string{"policy_id": policy.ID, "policy": string(audited)}}, err
}

// readPolicy is as strict as the configuration: a misspelt or repeated filter must not leave a wider policy.
func (h *handler) readPolicy(body []byte) (trust.Policy, error) {
	var policy trust.Policy
	text, err := textfile.Decode(bytes.NewReader(body), textfile.MiB)
	if err != nil {
		return policy, err
	}
	root, err := document.Parse("policy.json", text)
	if err != nil {
		return policy, err
	}
	decoder := document.Decoder{File: "policy.json"}
	decoder.Decode(root, &policy)
	var issuers []string
	for _, entry := range h.Config.Issuers() {
		issuers = append(issuers, entry.Issuer)
	}
	err = policy.Normalize(issuers)
	return policy, errors.Join(append(decoder.Errors, err)...)
}
