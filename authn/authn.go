// Package authn turns an OIDC token into an [Identity].
//
// Build an [Authenticator] with [New], then call [Authenticator.Authenticate]
// or wrap a handler with [Authenticator.Middleware]. An identity grants
// nothing: pass it to a policy from package accesscontrol. Package authntest
// has an issuer for tests.
//
// No issuer is contacted before its first token arrives. From then on its keys
// refresh in the background until [Authenticator.Close].
package authn

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/claimgate/claimgate/authn/internal/keyset"
	"github.com/claimgate/claimgate/celmap"
)

// Authenticator verifies tokens and maps their claims. It is safe for concurrent use.
type Authenticator struct {
	*trust
	// audiences narrows those of the entries, unless view is 0.
	audiences []string
	view      uint32
}

// trust is what an Authenticator shares with its narrowed views.
type trust struct {
	entries   []*entry
	byIssuer  map[string][]*entry
	anyIssuer []*entry
	sets      map[keyset.Source]*keyset.Set
	cert      *keyset.Key
	cache     *identityCache
	headers   headerMemo
	views     atomic.Uint32
	closed    sync.Once
}

// New checks cfg and reads its files, but makes no request. The error joins
// all problems, each with its field path.
func New(cfg Config) (*Authenticator, error) { return build(cfg, nil) }

// Reload is like [New], but the result takes over the keys of entries whose key
// settings and files are unchanged. It inherits no cached identity. a keeps
// working; close it once it is replaced.
func (a *Authenticator) Reload(cfg Config) (*Authenticator, error) { return build(cfg, a.sets) }

func build(cfg Config, inherited map[keyset.Source]*keyset.Set) (*Authenticator, error) {
	t := &trust{byIssuer: map[string][]*entry{}, sets: map[keyset.Source]*keyset.Set{}}
	var p problems
	names := map[string]int{}
	for i, issuer := range cfg.OIDC {
		p.path = fmt.Sprintf("oidc[%d].", i)
		e := compileEntry(issuer, &p)
		if e.name == "" {
			e.name = issuer.Issuer
		}
		if names[e.name]++; names[e.name] > 1 {
			if issuer.Name != "" {
				p.addf("name", "%q is used twice", e.name)
			}
			e.name = fmt.Sprintf("%s#%d", e.name, names[e.name])
		}
		t.entries = append(t.entries, e)
	}
	if cfg.Cert != "" {
		var err error
		t.cert, err = loadCert(cfg.Cert)
		p.path = ""
		p.add("cert: ", err)
	}
	if len(p.errs) > 0 {
		return nil, errors.Join(p.errs...)
	}
	for _, e := range t.entries {
		if e.keys = t.sets[e.source]; e.keys == nil {
			if e.keys = inherited[e.source]; e.keys == nil {
				e.keys = keyset.New(e.source, fetchObserver(e.source.Issuer, cfg.OnFetch))
			}
			e.keys.Retain()
			t.sets[e.source] = e.keys
		}
		t.index(e)
	}
	t.cache = newIdentityCache()
	return &Authenticator{trust: t}, nil
}

// index adds e after the earlier entries for every iss that it accepts.
func (t *trust) index(e *entry) {
	issuer := e.source.Issuer
	if _, known := t.byIssuer[issuer]; !known {
		t.byIssuer[issuer] = slices.Clone(t.anyIssuer)
	}
	if !e.source.AnyIssuer {
		t.byIssuer[issuer] = append(t.byIssuer[issuer], e)
		return
	}
	t.anyIssuer = append(t.anyIssuer, e)
	for other := range t.byIssuer {
		t.byIssuer[other] = append(t.byIssuer[other], e)
	}
}

func (t *trust) entriesFor(issuer string) []*entry {
	if entries, ok := t.byIssuer[issuer]; ok {
		return entries
	}
	if issuer == "accounts.google.com" { // Google sometimes leaves out the scheme
		return t.entriesFor("https://" + issuer)
	}
	return t.anyIssuer
}

// Close stops the background work of a and of the views made from it. Calls in progress finish.
func (a *Authenticator) Close() {
	a.closed.Do(func() {
		for _, set := range a.sets {
			set.Release()
		}
		a.cache.stop()
	})
}

// WithAudiences returns a view of a that accepts a token only for an audience
// that is both its entry's and among audiences. With none it accepts no OIDC token.
func (a *Authenticator) WithAudiences(audiences ...string) *Authenticator {
	return &Authenticator{trust: a.trust, audiences: a.narrow(audiences), view: a.views.Add(1)}
}

func (a *Authenticator) admits(audience string) bool {
	return a.view == 0 || slices.Contains(a.audiences, audience)
}

func (a *Authenticator) narrow(audiences []string) []string {
	return slices.DeleteFunc(slices.Clone(audiences), func(aud string) bool { return !a.admits(aud) })
}

// Authenticate checks the signature, issuer, audience and times of token, and
// maps its claims. Every error is an [*Error].
//
// The result is cached by the token's hash until the token expires or its key is withdrawn.
func (a *Authenticator) Authenticate(ctx context.Context, token string) (Identity, error) {
	if len(token) > maxTokenBytes {
		return Identity{}, errTokenTooLarge
	}
	key := cacheKey{hashToken(token), a.view}
	if id, ok := a.cache.get(key); ok {
		return id, nil
	}
	id, signer, err := a.verify(ctx, token, nil)
	if err != nil {
		return Identity{}, err
	}
	a.cache.put(key, id, signer)
	return id, nil
}

// Explain is [Authenticator.Authenticate] without the cache, and records each step in trace.
func (a *Authenticator) Explain(ctx context.Context, token string, trace *celmap.Trace) (Identity, error) {
	id, _, err := a.verify(ctx, token, trace)
	if err != nil {
		return Identity{}, err
	}
	return id, nil
}

func (a *Authenticator) verify(ctx context.Context, raw string, trace *celmap.Trace) (Identity, *keyset.Key, *Error) {
	if raw == "" {
		return Identity{}, nil, errNoCredential
	}
	t, err := decodeToken(raw, &a.headers)
	if err != nil {
		trace.Fail("token", "%v", err)
		return Identity{}, nil, err
	}
	// The key is local, so a token that names none of our issuers need not wait for them.
	if a.cert != nil && a.byIssuer[t.issuer] == nil {
		if id, err := a.verifyDelegated(t, trace); err != errNotDelegated {
			return id, nil, err
		}
	}
	id, signer, err := a.verifyOIDC(ctx, t, trace)
	if err == nil {
		a.headers.remember(t)
	}
	if err != nil && a.cert != nil && a.byIssuer[t.issuer] != nil {
		if id, certErr := a.verifyDelegated(t, trace); certErr == nil {
			return id, nil, nil
		}
	}
	return id, signer, err
}

// Recognizes reports whether credential looks like a token of a configured
// issuer, valid or not. Such a credential must not be passed to another service.
func (a *Authenticator) Recognizes(credential string) bool {
	// Any segment may be the payload: the token could be damaged or wrapped in other text.
	for segment := range strings.SplitSeq(credential, ".") {
		data, claims, err := decodeSegment(strings.TrimRight(segment, "="))
		if issuer, ok := claims["iss"].(string); ok && len(a.entriesFor(issuer)) > 0 {
			return true
		}
		if err != nil && strings.Contains(string(data), `"iss"`) {
			return true // claims that we cannot read may be ours
		}
	}
	return false
}
