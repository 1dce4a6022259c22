package authn

import (
	"context"
	"errors"
	"net/http"
	"strings"
)

var errNoCredential = &Error{Kind: ErrNoCredential, Summary: "authentication required"}

// Credential returns the token of r, sent as Bearer or as the Basic password.
// The scheme may be in any case, and the user name is ignored. Without a
// credential the error is [ErrNoCredential]; with a malformed or repeated
// header it is [ErrInvalidToken].
func Credential(r *http.Request) (string, error) {
	headers := r.Header["Authorization"]
	if len(headers) == 0 {
		return "", errNoCredential
	}
	if len(headers) > 1 {
		return "", invalid("the request has more than one Authorization header", nil)
	}
	scheme, token, _ := strings.Cut(headers[0], " ")
	if !strings.EqualFold(scheme, "Bearer") {
		user, password, ok := r.BasicAuth()
		if !ok {
			return "", invalid("the Authorization header is neither Bearer nor valid Basic", nil)
		}
		if user == "" && password == "" { // how some clients say that they have none
			return "", errNoCredential
		}
		token = password
	}
	// Tokens are often read from a file, final newline included.
	if token = strings.TrimSpace(token); token == "" {
		return "", invalid("the Authorization header holds no token", nil)
	}
	return token, nil
}

type contextKey struct{}

// NewContext returns ctx with id in it.
func NewContext(ctx context.Context, id Identity) context.Context {
	return context.WithValue(ctx, contextKey{}, id)
}

// FromContext returns the identity in ctx, or the anonymous one.
func FromContext(ctx context.Context) Identity {
	id, _ := ctx.Value(contextKey{}).(Identity)
	return id
}

// Middleware passes on only requests with a valid token, and puts their
// identity in the context for [FromContext]. It answers the rest with 401, or
// with 503 if the issuer cannot be reached.
func (a *Authenticator) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var id Identity
		token, err := Credential(r)
		if err == nil {
			id, err = a.Authenticate(r.Context(), token)
		}
		if err == nil {
			next.ServeHTTP(w, r.WithContext(NewContext(r.Context(), id)))
			return
		}
		failure := AsError(err)
		failure.SetRetryAfter(w.Header())
		if errors.Is(err, ErrInvalidToken) {
			w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
		} else if errors.Is(err, ErrNoCredential) {
			w.Header().Set("WWW-Authenticate", "Bearer")
		}
		http.Error(w, failure.Summary, failure.Status())
	})
}
