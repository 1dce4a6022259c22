package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/claimgate/claimgate/internal/config/document"
	"github.com/claimgate/claimgate/internal/config/textfile"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/state/apikey"
	"github.com/claimgate/claimgate/internal/state/store"
	"github.com/claimgate/claimgate/internal/state/trust"
)

// Policies returns the trust policies of username, or all if it is empty: first the declared ones, then the stored.
func (a *API) Policies(ctx context.Context, username string) ([]trust.Policy, error) {
	if username = strings.TrimSpace(username); username != "" && !trust.ValidUsername(username) {
		return nil, badRequest("not a username")
	}
	stored, err := a.Store.Policies(ctx, username)
	if err != nil {
		return nil, err
	}
	declared := slices.DeleteFunc(slices.Clone(a.declared().All()), func(p trust.Policy) bool {
		return username != "" && trust.Fold(p.Username) != trust.Fold(username)
	})
	return slices.Insert(stored, 0, declared...), nil
}

func (a *API) declared() *trust.Declared { return a.Config.Trust.Declared() }

// FindPolicy returns the declared or stored trust policy with the id.
func (a *API) FindPolicy(ctx context.Context, id string) (trust.Policy, error) {
	if policy, ok := a.declared().Find(id); ok {
		return policy, nil
	}
	if !idFormat.MatchString(id) {
		return trust.Policy{}, store.ErrNotFound
	}
	return a.Store.Policy(ctx, id)
}

// Issuers returns the issuers that a trust policy can name.
func (a *API) Issuers() []string {
	var issuers []string
	for _, entry := range a.Config.Issuers() {
		if !slices.Contains(issuers, entry.Issuer) {
			issuers = append(issuers, entry.Issuer)
		}
	}
	return issuers
}

// AddPolicy stores policy for user, and returns its id.
func (a *API) AddPolicy(w http.ResponseWriter, r *http.Request, user User, policy trust.Policy) (string, *Refusal) {
	res, refused := a.perform(w, r, user, addPolicyRoute, func() (result, error) { return a.addPolicy(r.Context(), policy, nil) })
	return res.details["policy_id"], refused
}

// postPolicy is as strict as the configuration: a misspelt or repeated filter must not leave a wider policy.
func (h *handler) postPolicy(w http.ResponseWriter, r *http.Request) (result, error) {
	body, problem := door.ReadBody(r, door.MaxBody)
	if problem != nil {
		return result{}, refusal{problem}
	}
	text, err := textfile.Decode(bytes.NewReader(body), textfile.MiB)
	if err != nil {
		return result{}, badPolicy(err)
	}
	root, err := document.Parse("policy.json", text)
	if err != nil {
		return result{}, badPolicy(err)
	}
	var policy trust.Policy
	decoder := document.Decoder{File: "policy.json"}
	decoder.Decode(root, &policy)
	res, err := h.addPolicy(r.Context(), policy, errors.Join(decoder.Errors...))
	if err == nil {
		w.Header().Set("Location", "/admin/trust-policies/"+res.details["policy_id"])
	}
	return res, err
}

// badPolicy keeps err, for its fields.
func badPolicy(err error) error {
	return errors.Join(badRequest("%s", strings.ReplaceAll(err.Error(), "\n", "; ")), err)
}

// addPolicy reports the policy's problems together with malformed, those of the text that it was read from.
func (a *API) addPolicy(ctx context.Context, policy trust.Policy, malformed error) (result, error) {
	if err := errors.Join(malformed, policy.Normalize(a.Issuers())); err != nil {
		return result{}, badPolicy(err)
	}
	policy.ID, policy.Created = apikey.NewID(), time.Now().UTC().Truncate(time.Millisecond)
	audited, err := json.Marshal(policy)
	if err != nil {
		return result{}, err
	}
	return result{http.StatusCreated, policy, map[string]string{"policy_id": policy.ID, "policy": string(audited)}}, a.Store.AddPolicy(ctx, policy)
}

// DeletePolicy removes a stored trust policy for user, and ends its keys.
func (a *API) DeletePolicy(w http.ResponseWriter, r *http.Request, user User, id string) *Refusal {
	_, refused := a.perform(w, r, user, deletePolicyRoute, func() (result, error) { return a.deletePolicy(r.Context(), id) })
	return refused
}

func (a *API) deletePolicy(ctx context.Context, id string) (result, error) {
	if _, ok := a.declared().Find(id); ok {
		return result{}, refusal{door.Problemf(http.StatusConflict, "this policy is declared in the configuration; remove it from trustPolicies")}
	}
	if !idFormat.MatchString(id) {
		return result{}, store.ErrNotFound
	}
	return result{status: http.StatusNoContent, details: map[string]string{"policy_id": id}}, a.Store.DeletePolicy(ctx, id)
}
