package admin

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
)

// providerTimeout bounds all calls to the provider that one request makes.
const providerTimeout = 15 * time.Second

// client runs the authorization code flow with PKCE against the provider of admin.signIn.entry.
type client struct {
	SignIn
	secret string
	// tokens has only that entry, and takes only the client id as the audience.
	tokens *authn.Authenticator
}

func newClient(gate *door.Gate, settings SignIn) (*client, error) {
	c := &client{SignIn: settings}
	var errs []error
	var err error
	if c.tokens, err = gate.Tokens.ForClient(c.Entry, c.ClientID); err != nil && c.Entry != "" {
		errs = append(errs, fmt.Errorf("admin.signIn.entry: %w; give the name of an entry under http.auth.bearer.oidc", err))
	}
	if checksRevocation(gate, c.Entry) {
		errs = append(errs, errors.New("admin.signIn.entry: the entry has a revocationCheck, and a sign-in would outlive its token's revocation; give people an entry without one"))
	}
	if c.ClientSecretFile != "" {
		if c.secret, err = gate.Secrets.Line(c.ClientSecretFile); err != nil {
			errs = append(errs, fmt.Errorf("admin.signIn.clientSecretFile: %w", err))
		}
	}
	if !slices.Contains(c.Scopes, oidc.ScopeOpenID) {
		c.Scopes = slices.Concat([]string{oidc.ScopeOpenID}, c.Scopes)
	}
	return c, errors.Join(errs...)
}

func checksRevocation(gate *door.Gate, entry string) bool {
	// Only the compiled entries all have names. They are in the configuration's order.
	i := slices.IndexFunc(gate.Tokens.Status().Entries, func(e authn.EntryStatus) bool { return e.Name == entry })
	return i >= 0 && gate.Config.Issuers()[i].RevocationCheck != nil
}

// Provider returns the name of the entry through which people sign in, or "" without admin.signIn.
func (a *API) Provider() string {
	if a.client == nil {
		return ""
	}
	return a.client.Entry
}

// Attempt is a sign-in that has begun. Only the browser keeps it, so any
// replica can finish it, and strangers cannot fill the store with attempts.
type Attempt struct {
	// Verifier is the secret of PKCE. The state and the nonce are derived from it.
	Verifier string
	// Callback is where the provider sends the browser back to.
	Callback string
}

// NewAttempt returns an attempt with a new secret.
func NewAttempt(callback string) Attempt { return Attempt{oauth2.GenerateVerifier(), callback} }

func (at Attempt) state() string { return sign([]byte(at.Verifier), "state", "") }
func (at Attempt) nonce() string { return sign([]byte(at.Verifier), "nonce", "") }

func providerDown(cause error) error {
	return &authn.Error{Kind: authn.ErrUnavailable, Summary: "the identity provider cannot be reached", Cause: cause, RetryAfter: 5 * time.Second}
}

var errNoSignIn = door.Rejection("admin.signIn is not configured")

func (c *client) discover(ctx context.Context, at Attempt) (*oauth2.Config, *http.Client, error) {
	if c == nil {
		return nil, nil, errNoSignIn
	}
	provider, guarded, err := c.tokens.Provider(ctx, c.Entry)
	if err != nil {
		return nil, nil, providerDown(err)
	}
	endpoint := provider.Endpoint()
	if page, err := url.Parse(endpoint.AuthURL); err != nil || !config.Secure(page) {
		return nil, nil, &authn.Error{
			Kind: authn.ErrUnavailable, Summary: "the issuer of admin.signIn.entry has no login page",
			Cause: fmt.Errorf("its authorization_endpoint is %.200q, not an https URL", endpoint.AuthURL),
		}
	}
	if c.secret == "" {
		endpoint.AuthStyle = oauth2.AuthStyleInParams
	}
	return &oauth2.Config{ClientID: c.ClientID, ClientSecret: c.secret, Endpoint: endpoint, RedirectURL: at.Callback, Scopes: c.Scopes}, guarded, nil
}

// BeginSignIn returns the address of the provider's login page for the attempt.
func (a *API) BeginSignIn(w http.ResponseWriter, r *http.Request, at Attempt) (string, *Refusal) {
	ctx, cancel := context.WithTimeout(r.Context(), providerTimeout)
	defer cancel()
	flow, _, err := a.client.discover(ctx, at)
	if err != nil {
		return "", a.refuseSignIn(w, r, err)
	}
	return flow.AuthCodeURL(at.state(), oauth2.S256ChallengeOption(at.Verifier), oidc.Nonce(at.nonce())), nil
}

// FinishSignIn reads the provider's answer from the query of r, and returns the secret of a new session.
func (a *API) FinishSignIn(w http.ResponseWriter, r *http.Request, at Attempt) (string, *Refusal) {
	ctx, cancel := context.WithTimeout(r.Context(), providerTimeout)
	defer cancel()
	id, err := a.client.identify(ctx, at, r.URL.Query())
	if err != nil {
		return "", a.refuseSignIn(w, r, err)
	}
	return a.startSession(w, r, User{identity: id})
}

func (c *client) identify(ctx context.Context, at Attempt, answer url.Values) (authn.Identity, error) {
	if at.Verifier == "" || subtle.ConstantTimeCompare([]byte(answer.Get("state")), []byte(at.state())) != 1 {
		return authn.Identity{}, door.Rejection("the sign-in took too long, or did not begin in this browser at this address")
	}
	if answer.Has("error") {
		return authn.Identity{}, declined(answer.Get("error"), answer.Get("error_description"))
	}
	token, err := c.redeem(ctx, at, answer.Get("code"))
	if err != nil {
		return authn.Identity{}, err
	}
	id, err := c.tokens.Authenticate(ctx, token)
	switch party := id.Claim("azp"); {
	case err != nil:
		return authn.Identity{}, err
	case id.Delegated() || id.Claim("nonce") != at.nonce() || party != "" && party != c.ClientID:
		return authn.Identity{}, door.Rejection("the ID token belongs to another sign-in")
	}
	return id, nil
}

// redeem trades the code for an ID token. Errors never quote the provider's answer, which may hold tokens.
func (c *client) redeem(ctx context.Context, at Attempt, code string) (string, error) {
	flow, guarded, err := c.discover(ctx, at)
	if err != nil {
		return "", err
	}
	tokens, err := flow.Exchange(oidc.ClientContext(ctx, guarded), code, oauth2.VerifierOption(at.Verifier))
	if refused, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		if refused.ErrorCode == "" || refused.Response.StatusCode >= http.StatusInternalServerError {
			return "", providerDown(fmt.Errorf("its token endpoint answered %d", refused.Response.StatusCode))
		}
		return "", declined(refused.ErrorCode, refused.ErrorDescription)
	}
	if err != nil {
		return "", providerDown(err)
	}
	token, _ := tokens.Extra("id_token").(string)
	if token == "" {
		return "", door.Rejection("the identity provider sent no ID token")
	}
	return token, nil
}

func declined(code, description string) error {
	err := door.Rejection(fmt.Sprintf("the identity provider answered %.60q", code))
	if description != "" {
		err.Cause = fmt.Errorf("%.300q", description)
	}
	return err
}
