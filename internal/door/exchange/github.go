package exchange

import (
	"cmp"
	"context"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
	"github.com/maypok86/otter/v2"

	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/config/pemkey"
	"github.com/claimgate/claimgate/internal/door/backend"
)

// GitHub describes each repository of a token in about 5.4 KB, and takes over 5 s for 250 of them.
const (
	maxGitHubAnswer = 16 << 20
	mintTimeout     = time.Minute
)

// levels orders the levels of a permission. Each includes those before it.
var levels = []string{"read", "write", "admin"}

// github mints installation tokens of one App. It needs three calls of GitHub's
// API, for which a client library would bring all the rest.
type github struct {
	apiURL, clientID string
	signer           jose.Signer
	caller           backend.Caller
	installations    installationCache
}

// installationCache holds ids by owner, in lower case. As an interface it spares importers compiling otter's generics.
type installationCache interface {
	GetIfPresent(owner string) (int64, bool)
	Set(owner string, id int64) (int64, bool)
	Invalidate(owner string) (int64, bool)
}

func newGitHub(cfg *GitHub, secrets *config.Secrets) (*github, error) {
	g := &github{
		apiURL: strings.TrimSuffix(cfg.APIURL, "/"), clientID: cfg.ClientID, caller: backend.NewCaller(),
		installations: otter.Must(&otter.Options[string, int64]{MaximumSize: 10_000}),
	}
	g.caller.MaxBytes = maxGitHubAnswer
	key, err := config.ReadFile(secrets, readAppKey, cfg.PrivateKeyFile)
	if err == nil {
		g.signer, err = jose.NewSigner(jose.SigningKey{Algorithm: jose.RS256, Key: key}, (&jose.SignerOptions{}).WithType("JWT"))
	}
	if err != nil {
		return nil, fmt.Errorf("exchange.github.privateKeyFile: %w", err)
	}
	return g, nil
}

func readAppKey(path string) (*rsa.PrivateKey, error) {
	key, err := pemkey.Private(path)
	rsaKey, isRSA := key.(*rsa.PrivateKey)
	if err == nil && !isRSA {
		err = errors.New("a GitHub App's key is an RSA key")
	}
	return rsaKey, err
}

func (g *github) call(method, path, bearer, body string) call {
	header := http.Header{"Authorization": {"Bearer " + bearer}, "Accept": {"application/vnd.github+json"}, "X-Github-Api-Version": {"2022-11-28"}}
	if body != "" {
		header.Set("Content-Type", "application/json")
	}
	return call{provider: "GitHub", method: method, url: g.apiURL + path, header: header, body: body, secrets: []string{bearer}}
}

// installationToken is GitHub's answer.
type installationToken struct {
	Token               string            `json:"token"`
	ExpiresAt           string            `json:"expires_at"`
	Permissions         map[string]string `json:"permissions"`
	RepositorySelection string            `json:"repository_selection"`
	Repositories        []struct {
		Name     string `json:"name"`
		FullName string `json:"full_name"`
	} `json:"repositories"`
}

type tokenOrder struct {
	Repositories []string          `json:"repositories"`
	Permissions  map[string]string `json:"permissions"`
}

func (g *github) mint(ctx context.Context, req Request) (string, map[string]string, error) {
	now := time.Now()
	appJWT, err := jwt.Signed(g.signer).Claims(jwt.Claims{
		Issuer: g.clientID, IssuedAt: jwt.NewNumericDate(now.Add(-time.Minute)), Expiry: jwt.NewNumericDate(now.Add(5 * time.Minute)),
	}).Serialize()
	if err != nil {
		return "", nil, err
	}
	order := tokenOrder{Permissions: map[string]string{}}
	for _, repository := range req.Repositories {
		if _, name, _ := strings.Cut(repository, "/"); !slices.Contains(order.Repositories, name) {
			order.Repositories = append(order.Repositories, name)
		}
	}
	for _, permission := range req.Permissions {
		scope, level, _ := strings.Cut(permission, ":")
		order.Permissions[scope] = level
	}
	body, err := json.Marshal(order)
	if err != nil {
		return "", nil, err
	}

	owner := strings.ToLower(req.owner())
	installation, cached := g.installations.GetIfPresent(owner)
	for {
		if !cached {
			var failure *providerError
			if installation, failure = g.findInstallation(ctx, appJWT, req.Repositories[0]); failure != nil {
				return "", nil, failure
			}
			g.installations.Set(owner, installation)
		}
		var minted installationToken
		post := g.call(http.MethodPost, fmt.Sprintf("/app/installations/%d/access_tokens", installation), appJWT, string(body))
		post.timeout = mintTimeout
		failure := post.do(ctx, g.caller, &minted)
		if failure == nil {
			failure = g.checkToken(ctx, minted, order, owner)
		}
		if failure == nil {
			return minted.Token, map[string]string{"installation": strconv.FormatInt(installation, 10), "expires": minted.ExpiresAt}, nil
		}
		if failure.status != http.StatusTooManyRequests {
			g.installations.Invalidate(owner) // the owner's name may have passed to another account
		}
		// Only a 404 is tried again: the App was reinstalled, and nothing was minted.
		if !cached || failure.upstream != http.StatusNotFound {
			return "", nil, failure.uncertain()
		}
		cached = false
	}
}

func (g *github) findInstallation(ctx context.Context, appJWT, repository string) (int64, *providerError) {
	var found struct {
		ID int64 `json:"id"`
	}
	failure := g.call(http.MethodGet, "/repos/"+repository+"/installation", appJWT, "").do(ctx, g.caller, &found)
	switch {
	case failure == nil && found.ID <= 0:
		failure = unavailable("GitHub", errors.New("the installation has no id"))
	case failure != nil && (failure.upstream == http.StatusNotFound && failure.status == http.StatusUnprocessableEntity || failure.upstream == http.StatusMovedPermanently):
		failure.status, failure.retryAfter = http.StatusUnprocessableEntity, 0
		failure.message += "; the App is not installed on " + repository + ", or no repository has that name now"
	}
	return found.ID, failure
}

// checkToken revokes a token that GitHub made wider than it was asked to.
func (g *github) checkToken(ctx context.Context, minted installationToken, order tokenOrder, owner string) *providerError {
	if minted.Token == "" {
		return unavailable("GitHub", errors.New("the answer has no token"))
	}
	wider := minted.RepositorySelection == "all"
	for scope, level := range minted.Permissions {
		asked := order.Permissions[scope]
		if scope == "metadata" { // every token can read it
			asked = cmp.Or(asked, "read")
		}
		wider = wider || !slices.Contains(levels[:slices.Index(levels, asked)+1], level)
	}
	for _, repository := range minted.Repositories {
		wider = wider || repository.Name != "" && !slices.ContainsFunc(order.Repositories, func(name string) bool { return strings.EqualFold(name, repository.Name) }) ||
			strings.Contains(repository.FullName, "/") && !strings.HasPrefix(strings.ToLower(repository.FullName), owner+"/")
	}
	if !wider {
		return nil
	}
	cause := errors.New("the token was revoked")
	if failure := g.call(http.MethodDelete, "/installation/token", minted.Token, "").do(ctx, g.caller, nil); failure != nil {
		cause = fmt.Errorf("the token could not be revoked: %s", failure.Error())
	}
	failure := unavailable("GitHub", cause)
	failure.message = "GitHub granted more than, or other than, what was asked for"
	return failure
}
