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

	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/backend"
)

// Proxy returns the unguarded handler for the registry that cfg names.
func Proxy(cfg backend.Config, env *door.Env) (http.Handler, error) {
	cfg.URL = strings.TrimSuffix(strings.TrimSuffix(cfg.URL, "/"), "/v2")
	b, err := backend.New(cfg, env.Secrets)
	if err != nil {
		return nil, config.Under("registry.backend", err)
	}
	transport := b.SignIn()
	if b.Token == "" {
		transport = &tokenFlow{Backend: b, direct: transport, tokens: otter.Must(&otter.Options[string, backendToken]{MaximumSize: 10_000})}
	}
	return b.Proxy(backend.ProxyOptions{Transport: transport, Root: "/v2/", Log: env.Recorder.Log(), Fail: badGateway}), nil
}

// tokenFlow signs in as a registry client does. An upload cannot be sent twice,
// so it learns of the backend's realm from /v2/ and gets each token beforehand.
type tokenFlow struct {
	*backend.Backend
	direct http.RoundTripper
	realm  atomic.Pointer[realm]
	tokens *otter.Cache[string, backendToken] // by scopes
}

// realm is the backend's token service. A nil url means that it has none.
type realm struct {
	url     *url.URL
	service string
}

type backendToken struct {
	value   string
	renewAt time.Time
}

func (f *tokenFlow) RoundTrip(req *http.Request) (*http.Response, error) {
	known, err := f.discover(req.Context())
	if err != nil {
		return nil, closeBody(req, err)
	}
	var scopes string
	if known.url != nil {
		scopes = scopesOf(req, f.URL.Path)
	}
	resp, err := f.send(req, known, scopes, scopes)
	if err != nil || resp.StatusCode != http.StatusUnauthorized {
		return resp, err
	}
	// Our token is stale, or the backend has its own idea of the scope, or challenges only here.
	f.tokens.Invalidate(scopes)
	challenged, asked, err := f.parseChallenge(resp.Header)
	if err != nil || challenged.url == nil && known.url == nil {
		return resp, nil //nolint:nilerr // the 401 says it all
	}
	f.realm.Store(challenged)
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
	scopes = scopesOf(req, f.URL.Path)
	return f.send(req, challenged, scopes, scopes+" "+asked)
}

func closeBody(req *http.Request, err error) error {
	if req.Body != nil {
		_ = req.Body.Close()
	}
	return err
}

// send uses the token kept under key, or gets one for scopes.
func (f *tokenFlow) send(req *http.Request, service *realm, key, scopes string) (*http.Response, error) {
	if service.url == nil {
		return f.direct.RoundTrip(req)
	}
	token, ok := f.tokens.GetIfPresent(key)
	if !ok || time.Now().After(token.renewAt) {
		var err error
		if token, err = f.fetchToken(req.Context(), service, scopes); err != nil {
			return nil, closeBody(req, fmt.Errorf("the backend's token service: %w", err))
		}
		f.tokens.Set(key, token)
	}
	req.Header.Set("Authorization", "Bearer "+token.value)
	return f.Transport.RoundTrip(req)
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

func (f *tokenFlow) discover(ctx context.Context) (*realm, error) {
	if known := f.realm.Load(); known != nil {
		return known, nil
	}
	answer, err := f.get(ctx, f.URL.String()+"/v2/", "")
	if err != nil {
		return nil, err
	}
	found, _, err := f.parseChallenge(answer.Header)
	if err == nil && answer.Status < http.StatusInternalServerError {
		f.realm.Store(found)
	}
	return found, err
}

var challengeParameter = regexp.MustCompile(`(\w+)=(?:"([^"]*)"|([^\s,]+))`)

func (f *tokenFlow) parseChallenge(header http.Header) (found *realm, scope string, err error) {
	for _, challenge := range header.Values("WWW-Authenticate") {
		if scheme, _, _ := strings.Cut(challenge, " "); !strings.EqualFold(scheme, "Bearer") {
			continue
		}
		params := map[string]string{}
		for _, match := range challengeParameter.FindAllStringSubmatch(challenge, -1) {
			params[strings.ToLower(match[1])] = match[2] + match[3]
		}
		target, err := url.Parse(params["realm"])
		if err != nil || target.Host == "" {
			continue
		}
		if target.Scheme != "https" && (target.Scheme != "http" || f.URL.Scheme == "https") {
			return nil, "", errors.New("the backend names a token service without https")
		}
		return &realm{url: target, service: params["service"]}, params["scope"], nil
	}
	return &realm{}, "", nil
}

func (f *tokenFlow) fetchToken(ctx context.Context, service *realm, scopes string) (backendToken, error) {
	target, query := *service.url, service.url.Query()
	if query["scope"] = strings.Fields(scopes); service.service != "" {
		query.Set("service", service.service)
	}
	target.RawQuery = query.Encode()
	answer, err := f.get(ctx, target.String(), f.Basic)
	if err != nil {
		return backendToken{}, err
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

// repositoryPath takes the name from a path that the guard has already found sound.
var repositoryPath = regexp.MustCompile(`^/v2/(.+)/(?:blobs/uploads|manifests|blobs|referrers|tags)/[^/]*$`)

func scopesOf(req *http.Request, prefix string) string {
	match := repositoryPath.FindStringSubmatch(strings.TrimPrefix(req.URL.Path, prefix))
	if match == nil {
		return "registry:catalog:*"
	}
	scope := "repository:" + match[1]
	switch req.Method {
	case http.MethodGet, http.MethodHead:
		return scope + ":pull"
	case http.MethodDelete:
		return scope + ":pull,push,delete" // registries differ on which one it takes
	}
	if from := req.URL.Query().Get("from"); from != "" && req.Method == http.MethodPost {
		return scope + ":pull,push repository:" + from + ":pull"
	}
	return scope + ":pull,push"
}
