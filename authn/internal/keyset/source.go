package keyset

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"

	"github.com/claimgate/claimgate/authn/internal/fetch"
)

// Source says where an issuer's keys are and how long they last. Entries with
// equal sources share one [Set], across reloads too.
type Source struct {
	Issuer                          string
	DiscoveryURL, JWKSURL, JWKSFile string
	CA, CAFile, TokenFile           string
	PublicOnly, AnyIssuer           bool
	Refresh, Grace                  time.Duration
	// Files is a digest of CAFile and JWKSFile as they were at load.
	Files [32]byte
}

// Client returns the fetcher for s.
func (s Source) Client() *fetch.Client {
	return &fetch.Client{
		CA: s.CA, CAFile: s.CAFile, TokenFile: s.TokenFile, PublicOnly: s.PublicOnly,
		Configured: []string{s.Issuer, s.DiscoveryURL, s.JWKSURL},
	}
}

// location is a key URL, with the document that named it.
type location struct {
	url  string
	from fetch.Source
}

// download returns the key set document. It runs discovery unless known is set.
func (s Source) download(ctx context.Context, known *location) ([]byte, *location, error) {
	if s.JWKSFile != "" {
		data, err := fetch.ReadFile(s.JWKSFile)
		return data, nil, err
	}
	if s.JWKSURL != "" {
		known = &location{url: s.JWKSURL}
	}
	if known == nil {
		var err error
		if known, err = s.discover(ctx); err != nil {
			return nil, nil, err
		}
	}
	data, _, err := s.Client().Get(ctx, known.url, known.from)
	return data, known, err
}

func (s Source) discover(ctx context.Context) (*location, error) {
	url := s.DiscoveryURL
	if url == "" {
		url = strings.TrimSuffix(s.Issuer, "/") + "/.well-known/openid-configuration"
	}
	data, from, err := s.Client().Get(ctx, url, fetch.Source{})
	if err != nil {
		return nil, err
	}
	var doc oidc.ProviderConfig
	if json.Unmarshal(data, &doc) != nil || doc.JWKSURL == "" {
		return nil, fmt.Errorf("%s is not a discovery document with a jwks_uri", url)
	}
	if doc.IssuerURL != s.Issuer && !s.AnyIssuer {
		return nil, fmt.Errorf("issuer mismatch: configured %q, but the discovery document says %.200q", s.Issuer, doc.IssuerURL)
	}
	return &location{url: doc.JWKSURL, from: from}, nil
}
