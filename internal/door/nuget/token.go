package nuget

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/state/apikey"
	"github.com/claimgate/claimgate/internal/state/store"
	"github.com/claimgate/claimgate/internal/state/trust"
)

// noPolicy is all that a stranger learns: not even whether the user exists.
const noPolicy = "no trust policy of this user is for the token's repository"

// tokenResponse has the fields of NuGet's design and those that the shipped login action reads.
type tokenResponse struct {
	TokenType        string `json:"token_type"`
	APIKey           string `json:"api_key"`
	Expires          string `json:"expires"`
	ShippedTokenType string `json:"tokenType"`
	ShippedAPIKey    string `json:"apiKey"`
}

func (h *handler) serveToken(w http.ResponseWriter, r *http.Request) *door.Problem {
	rec := audit.Record{Action: "exchange"}
	if problem := door.Methods(w, r, http.MethodPost); problem != nil {
		return h.Invalid(r, rec, problem)
	}
	var err error
	if rec.Identity, err = h.bearer(r); err != nil {
		return h.Refused(w, r, rec, err)
	}
	username, problem := readUsername(r)
	if problem != nil {
		return h.Invalid(r, rec, problem)
	}
	policies, err := h.Store.Policies(r.Context(), username)
	if err != nil {
		return h.Refused(w, r, rec, apikey.StoreDown(err))
	}
	summary, reasons := noPolicy, []string{fmt.Sprintf("the user has %d trust policies", len(policies))}
	for _, policy := range policies {
		err := policy.Match(r.Context(), rec.Identity)
		if err == nil {
			return h.mint(w, r, rec, policy)
		}
		reasons = append(reasons, fmt.Sprintf("%s: %v", policy.ID, err))
		if summary == noPolicy && !errors.Is(err, trust.ErrOtherRepository) {
			summary = err.Error()
		}
	}
	h.Decided(r, rec, accesscontrol.Decision{Rule: "trust policies", Reason: strings.Join(reasons, "; ")})
	return door.Problemf(http.StatusUnauthorized, "%s", summary)
}

func (h *handler) bearer(r *http.Request) (authn.Identity, error) {
	if _, _, basic := r.BasicAuth(); basic {
		return authn.Identity{}, door.Rejection("send the token as Bearer")
	}
	id, err := h.Caller(r)
	if err == nil && id.Claim("jti") == "" {
		err = door.Rejection("the token needs a jti claim")
	}
	return id, err
}

func readUsername(r *http.Request) (string, *door.Problem) {
	var body struct {
		Username  string `json:"username"`
		TokenType string `json:"tokenType"`
	}
	if problem := door.ReadJSON(r, door.MaxBody, &body); problem != nil {
		return "", problem
	}
	if body.TokenType != "" && body.TokenType != "ApiKey" {
		return "", door.Problemf(http.StatusBadRequest, "tokenType must be ApiKey")
	}
	username := strings.TrimSpace(body.Username)
	if !trust.ValidUsername(username) {
		return "", door.Problemf(http.StatusBadRequest, "username is required, with at most 256 printable characters")
	}
	return username, nil
}

func (h *handler) mint(w http.ResponseWriter, r *http.Request, rec audit.Record, policy trust.Policy) *door.Problem {
	rec.Rule, rec.Details = "trust policy "+policy.ID, map[string]string{"policy_id": policy.ID, "nuget_user": policy.Username}
	secret, key, err := apikey.Mint(r.Context(), h.Store, apikey.Order{
		Identity: rec.Identity, Kind: apikey.KindNuGet, Username: policy.Username, Policy: policy.ID,
		Lifetime: time.Duration(*h.cfg.KeyLifetime), Interval: time.Duration(*h.cfg.KeyInterval),
	})
	throttled, tooSoon := errors.AsType[*store.ThrottledError](err)
	switch {
	case tooSoon:
		return h.Refused(w, r, rec, &authn.Error{
			Kind: authn.ErrRateLimited, RetryAfter: max(throttled.Wait, time.Second),
			Summary: fmt.Sprintf("a user gets one key per keyInterval (%s); %v", time.Duration(*h.cfg.KeyInterval), throttled),
		})
	case errors.Is(err, store.ErrReplay):
		return h.Refused(w, r, rec, door.Rejection("the token's jti has been used already"))
	case errors.Is(err, store.ErrNotFound):
		return h.Refused(w, r, rec, door.Rejection(noPolicy))
	case err != nil:
		return h.Refused(w, r, rec, apikey.StoreDown(err))
	}
	expires := key.Expires.Format(time.RFC3339)
	rec.Details["key_id"], rec.Details["expires"] = key.ID, expires
	h.Decided(r, rec, accesscontrol.Decision{Allowed: true, Rule: rec.Rule})
	door.WriteJSON(w, http.StatusOK, tokenResponse{"api_key", secret, expires, "ApiKey", secret})
	return nil
}
