// Package library guards a handler with authn and accesscontrol alone.
package library

import (
	"errors"
	"net/http"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
)

// Guard passes to next the requests whose caller may read the repository that the path names.
func Guard(trust authn.Config, rules accesscontrol.Config, next http.Handler) (http.Handler, error) {
	tokens, trustErr := authn.New(trust)
	policy, rulesErr := accesscontrol.Compile(rules)
	if err := errors.Join(trustErr, rulesErr); err != nil {
		return nil, err
	}
	return tokens.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		request := accesscontrol.Request{Action: accesscontrol.Read, Repository: r.PathValue("repository")}
		if !policy.Decide(r.Context(), authn.FromContext(r.Context()), request).Allowed {
			http.Error(w, "denied", http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})), nil
}
