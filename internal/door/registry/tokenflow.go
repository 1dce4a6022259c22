package registry

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/claimgate/claimgate/internal/door/backend"
)

// tokenFlow signs in as a registry client does. An upload cannot be sent twice,
// so it learns of the backend's realm from /v2/ and gets each token beforehand.
type tokenFlow struct {
	*backend.Backend
	direct http.RoundTripper
	realm  atomic.Pointer[challenge]
	tokens tokenCache
}

// tokenCache hides otter's types, which the compiler would instantiate again in every package that can reach them.
type tokenCache interface {
	GetIfPresent(need) (backendToken, bool)
	Set(need, backendToken) (backendToken, bool)
	Invalidate(need) (backendToken, bool)
}

func newTokenFlow(b *backend.Backend) *tokenFlow {
	return &tokenFlow{Backend: b, direct: b.SignIn(), tokens: otter.Must(&otter.Options[need, backendToken]{MaximumSize: 10_000})}
}

// challenge names the backend's token service. A nil realm means that it has none.
type challenge struct {
	realm                   *url.URL
	service, scope, problem string
}

type backendToken struct {
	value   string
	renewAt time.Time
}

var (
	errScopeRefused = errors.New("it refused the request")
	errNoRepository = errors.New("the backend has no such repository")
)

func (f *tokenFlow) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := f.exchange(req, req.Context().Value(needKey{}).(need))
	if errors.Is(err, errNoRepository) {
		return unknownRepository(req), nil
	}
	return resp, err
}

func (f *tokenFlow) exchange(req *http.Request, n need) (*http.Response, error) {
	known, err := f.discover(req.Context())
	if err != nil {
		return nil, closeBody(req, err)
	}
	resp, err := f.send(req, n, known)
	if err != nil || resp.StatusCode != http.StatusUnauthorized {
		return resp, err
	}
	// Our token is stale, or the backend has its own idea of the scope, or challenges only here.
	f.tokens.Invalidate(n)
	challenged, err := f.parseChallenge(resp.Header)
	if err != nil || challenged.realm == nil && known.realm == nil {
		return resp, nil //nolint:nilerr // the 401 says it all
	}
	f.realm.Store(&challenge{realm: challenged.realm, service: challenged.service})
	if req.Body != nil && req.Body != http.NoBody && req.GetBody == nil {
		return resp, nil
	}
	_ = resp.Body.Close()
	req = req.Clone(req.Context())
	req.Header.Del("Authorization")
	if req.GetBody != nil {
		if req.Body, err = req.GetBody(); err != nil {
			return nil, err
		}
	}
	resp, err = f.send(req, n, challenged)
	if err == nil && n.actions == pullActions && !n.certain && challenged.realm != nil && f.hidesRepository(resp.StatusCode, resp.Header) {
		_ = resp.Body.Close()
		return nil, errNoRepository
	}
	return resp, err
}

// hidesRepository reads the answer to a new token: the backend finds nothing wrong with it, and still refuses.
func (f *tokenFlow) hidesRepository(status int, header http.Header) bool {
	c, err := f.parseChallenge(header)
	return status == http.StatusUnauthorized && err == nil && c.problem != "invalid_token"
}

func closeBody(req *http.Request, err error) error {
	if req.Body != nil {
		_ = req.Body.Close()
	}
	return err
}

// send uses the token that is kept for n, or gets one.
func (f *tokenFlow) send(req *http.Request, n need, c *challenge) (*http.Response, error) {
	if c.realm == nil {
		return f.direct.RoundTrip(req)
	}
	token, ok := f.tokens.GetIfPresent(n)
	if !ok || time.Now().After(token.renewAt) {
		var err error
		if token, err = f.tokenFor(req.Context(), n, c); err != nil {
			return nil, closeBody(req, fmt.Errorf("the backend's token service: %w", err))
		}
		f.tokens.Set(n, token)
	}
	req.Header.Set("Authorization", "Bearer "+token.value)
	return f.Transport.RoundTrip(req)
}

// tokenFor asks for less if the service refuses a scope that it does not know, as Quay's does.
func (f *tokenFlow) tokenFor(ctx context.Context, n need, c *challenge) (backendToken, error) {
	token, err := f.fetchToken(ctx, c, n.scopes(c.scope))
	switch {
	case !errors.Is(err, errScopeRefused):
		return token, err
	case n.repository == "":
		return f.fetchToken(ctx, c, nil)
	case n.actions != deleteActions:
		return token, err
	}
	// Asking for push would make the repository, which is not for a delete to do.
	n.actions = pullActions
	if token, err = f.fetchToken(ctx, c, n.scopes("")); err != nil {
		return token, err
	}
	probe, err := f.get(ctx, f.URL.String()+"/v2/"+n.repository+"/tags/list?n=1", "Bearer "+token.value)
	if err != nil {
		return token, err
	}
	if f.hidesRepository(probe.Status, probe.Header) {
		return token, errNoRepository
	}
	n.actions = pushActions
	return f.fetchToken(ctx, c, n.scopes(""))
}

func (f *tokenFlow) get(ctx context.Context, target, authorization string) (backend.Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, backend.CallTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, target, nil)
	if err != nil {
		return backend.Answer{}, err
	}
	if authorization != "" {
		req.Header.Set("Authorization", authorization)
	}
	return backend.Caller{Transport: f.Transport}.Do(req)
}

func (f *tokenFlow) discover(ctx context.Context) (*challenge, error) {
	if known := f.realm.Load(); known != nil {
		return known, nil
	}
	answer, err := f.get(ctx, f.URL.String()+"/v2/", "")
	if err != nil {
		return nil, err
	}
	found, err := f.parseChallenge(answer.Header)
	if err != nil {
		return nil, err
	}
	if found.scope = ""; answer.Status < http.StatusInternalServerError {
		f.realm.Store(found)
	}
	return found, nil
}

var challengeParameter = regexp.MustCompile(`(\w+)=(?:"([^"]*)"|([^\s,]+))`)

func (f *tokenFlow) parseChallenge(header http.Header) (*challenge, error) {
	for _, line := range header.Values("WWW-Authenticate") {
		if scheme, _, _ := strings.Cut(line, " "); !strings.EqualFold(scheme, "Bearer") {
			continue
		}
		params := map[string]string{}
		for _, match := range challengeParameter.FindAllStringSubmatch(line, -1) {
			params[strings.ToLower(match[1])] = match[2] + match[3]
		}
		target, err := url.Parse(params["realm"])
		if err != nil || target.Host == "" {
			continue
		}
		if target.Scheme != "https" && (target.Scheme != "http" || f.URL.Scheme == "https") {
			return nil, errors.New("the backend names a token service without https")
		}
		return &challenge{realm: target, service: params["service"], scope: params["scope"], problem: params["error"]}, nil
	}
	return &challenge{}, nil
}

func (f *tokenFlow) fetchToken(ctx context.Context, c *challenge, scopes []string) (backendToken, error) {
	target, query := *c.realm, c.realm.Query()
	if query["scope"] = scopes; c.service != "" {
		query.Set("service", c.service)
	}
	target.RawQuery = query.Encode()
	answer, err := f.get(ctx, target.String(), f.Basic)
	if err != nil {
		return backendToken{}, err
	}
	if answer.Status >= http.StatusBadRequest && answer.Status <= http.StatusForbidden {
		return backendToken{}, fmt.Errorf("%w with status %d", errScopeRefused, answer.Status)
	}
	var body struct {
		Token       string `json:"token"`
		AccessToken string `json:"access_token"`
		ExpiresIn   int    `json:"expires_in"`
	}
	if answer.Status != http.StatusOK || json.Unmarshal(answer.Body, &body) != nil || body.Token+body.AccessToken == "" {
		return backendToken{}, fmt.Errorf("status %d without a token", answer.Status)
	}
	life := time.Duration(min(cmp.Or(body.ExpiresIn, 60), 3600)) * time.Second
	return backendToken{value: cmp.Or(body.Token, body.AccessToken), renewAt: time.Now().Add(life * 3 / 4)}, nil
}
