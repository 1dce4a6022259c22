package client

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"

	"github.com/claimgate/claimgate/internal/state/store"
	"github.com/claimgate/claimgate/internal/state/trust"
)

// Admin is a client of the admin API.
type Admin struct {
	*Client
	Server *url.URL
	Secret string
}

func (a Admin) request(method, path string) request {
	return request{method: method, url: strings.TrimSuffix(a.Server.String(), "/") + "/admin/" + path, bearer: a.Secret}
}

// AddPolicy stores a trust policy and returns it as the server normalised it.
func (a Admin) AddPolicy(ctx context.Context, policy trust.Policy) (stored trust.Policy, err error) {
	body, err := json.Marshal(policy)
	if err != nil {
		return stored, err
	}
	req := a.request(http.MethodPost, "trust-policies")
	req.contentType, req.body = "application/json", string(body)
	err = a.call(ctx, req, &stored)
	return stored, err
}

// Policies lists the trust policies of username, or all.
func (a Admin) Policies(ctx context.Context, username string) (policies []trust.Policy, err error) {
	err = a.call(ctx, a.request(http.MethodGet, "trust-policies?username="+url.QueryEscape(username)), &policies)
	return policies, err
}

// DeletePolicy removes a trust policy and ends its keys.
func (a Admin) DeletePolicy(ctx context.Context, id string) error {
	return a.call(ctx, a.request(http.MethodDelete, "trust-policies/"+url.PathEscape(id)), nil)
}

// Keys lists all live keys.
func (a Admin) Keys(ctx context.Context) ([]store.Key, error) {
	keys := []store.Key{}
	for after := ""; ; after = keys[len(keys)-1].ID {
		answer, err := a.do(ctx, a.request(http.MethodGet, "keys?after="+url.QueryEscape(after)))
		var page []store.Key
		if err == nil {
			err = decode(answer, &page)
		}
		keys = append(keys, page...)
		if err != nil || len(page) == 0 || answer.Header.Get("Link") == "" || page[len(page)-1].ID == after {
			return keys, err
		}
	}
}

// Revoke ends a key.
func (a Admin) Revoke(ctx context.Context, id string) error {
	return a.call(ctx, a.request(http.MethodDelete, "keys/"+url.PathEscape(id)), nil)
}
