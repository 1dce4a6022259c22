package exchange

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
)

const (
	// maxBody has room for the largest token beside the longest list of repositories.
	maxBody       = 256 << 10
	decideTimeout = 10 * time.Second
)

// minter gets a token from a provider. Errors are of type [*providerError].
type minter interface {
	// mint also returns what the audit log should know of the token.
	mint(ctx context.Context, req Request) (token string, details map[string]string, err error)
}

type handler struct {
	*door.Gate
	cfg     *Config
	minters map[string]minter
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if problem := h.serve(w, r); problem != nil {
		// The action shows message and nothing else.
		door.WriteJSON(w, problem.Status, map[string]string{"message": problem.Message, "request_id": audit.FromContext(r.Context()).ID})
	}
}

func readRequest(w http.ResponseWriter, r *http.Request) (token string, req Request, problem *door.Problem) {
	var body struct {
		Request
		CallerIdentity string `json:"caller_identity"`
		JWT            string `json:"jwt"`
	}
	if problem = door.Methods(w, r, http.MethodPost); problem == nil {
		problem = door.ReadJSON(r, maxBody, &body)
	}
	token = cmp.Or(body.CallerIdentity, body.JWT)
	if problem == nil && (token == "" || body.JWT != "" && body.JWT != token) {
		problem = door.Problemf(http.StatusBadRequest, "send one OIDC token, as caller_identity")
	}
	return strings.TrimSpace(token), body.Request, problem
}

func (h *handler) serve(w http.ResponseWriter, r *http.Request) *door.Problem {
	rec := audit.Record{Action: "exchange"}
	token, req, problem := readRequest(w, r)
	if problem != nil {
		return h.Invalid(r, rec, problem)
	}
	// Authentication comes first, so that a stranger cannot probe for silos.
	id, err := h.Authenticate(r.Context(), token)
	if err != nil {
		if req.Validate(h.cfg) == nil {
			rec.Asked = new(req.question()) // another configuration may accept the token
		}
		problem := h.Refused(w, r, rec, err)
		if problem.Status == http.StatusUnauthorized {
			w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
		}
		return problem
	}
	rec.Identity = id
	if err = req.Validate(h.cfg); err == nil && h.minters[req.Service] == nil {
		err = fmt.Errorf("the service %s is not configured", req.Service)
	}
	if err != nil {
		return h.Invalid(r, rec, door.Problemf(http.StatusBadRequest, "%v", err))
	}
	rec.Details = map[string]string{"service": req.Service, "silo": req.Silo, "duration": strconv.FormatInt(req.Duration, 10)}
	if req.Service == "github" {
		rec.Details = map[string]string{"service": req.Service, "repositories": strings.Join(req.Repositories, ","), "permissions": strings.Join(req.Permissions, ",")}
	}

	if v := h.Judge(r, &rec, req.question(), door.Known(id)); !v.Allowed {
		h.Record(r, rec)
		return door.Problemf(http.StatusForbidden, "%s", v.Message)
	}
	// Even if the caller hangs up, the audit log must learn whether a token came to exist.
	minted, details, err := h.minters[req.Service].mint(context.WithoutCancel(r.Context()), req)
	if err != nil {
		return h.providerFailed(w, r, rec, err)
	}
	maps.Copy(rec.Details, details)
	h.Record(r, rec)
	door.WriteJSON(w, http.StatusOK, map[string]string{"access_token": minted})
	return nil
}

func (h *handler) providerFailed(w http.ResponseWriter, r *http.Request, rec audit.Record, err error) *door.Problem {
	failure, ok := errors.AsType[*providerError](err)
	if !ok {
		failure = unavailable("the provider", err)
	}
	rec.Err, rec.Outcome = err, audit.Unavailable
	switch failure.status {
	case http.StatusUnprocessableEntity:
		rec.Outcome = audit.Denied
	case http.StatusTooManyRequests:
		rec.Outcome = audit.Limited
	}
	if failure.mayHaveMinted {
		rec.Details["may_have_minted"] = "true"
	}
	h.Record(r, rec)
	if failure.retryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int(failure.retryAfter/time.Second)))
	}
	return door.Problemf(failure.status, "%s", failure.message)
}
