package authn

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"path/filepath"
	"slices"
	"time"

	"github.com/claimgate/claimgate/authn/internal/fetch"
	"github.com/claimgate/claimgate/authn/internal/keyset"
)

const (
	defaultKeyRefresh = 5 * time.Minute
	minKeyRefresh     = 100 * time.Millisecond
	defaultKeyGrace   = 6 * time.Hour
)

func compileLocation(cfg Issuer, p *problems) keyset.Location {
	named := slices.DeleteFunc([]string{cfg.DiscoveryURL, cfg.JWKSURL, cfg.JWKSFile}, func(v string) bool { return v == "" })
	switch {
	case cfg.Issuer == "":
		p.addf("issuer", "required: the iss claim of the tokens to accept")
	case len(named) == 0:
		p.add("issuer: ", checkURL(cfg.Issuer))
	}
	if len(named) > 1 {
		p.addf("jwksUrl", "set only one of discoveryUrl, jwksUrl and jwksFile")
	}
	if cfg.DiscoveryURL != "" {
		p.add("discoveryUrl: ", checkURL(cfg.DiscoveryURL))
	}
	if cfg.JWKSURL != "" {
		p.add("jwksUrl: ", checkURL(cfg.JWKSURL))
	}
	if cfg.JWKSFile != "" {
		cfg.JWKSFile = filepath.Clean(cfg.JWKSFile)
	}
	return keyset.Location{Issuer: cfg.Issuer, DiscoveryURL: cfg.DiscoveryURL, JWKSURL: cfg.JWKSURL, JWKSFile: cfg.JWKSFile}.Canonical()
}

func checkURL(raw string) error {
	u, err := url.Parse(raw)
	if err == nil && u.User != nil {
		return errors.New("a URL may not hold a user name or password; use tokenFile")
	}
	if err != nil || u.Hostname() == "" || u.Scheme != "https" && u.Scheme != "http" {
		return fmt.Errorf("%q is not an https URL", raw)
	}
	if addr, _ := netip.ParseAddr(u.Hostname()); u.Scheme == "http" && !addr.IsLoopback() && u.Hostname() != "localhost" {
		return fmt.Errorf("%q: plain http is for loopback only; use https", raw)
	}
	return nil
}

func (cfg Issuer) authority() fetch.Authority {
	return fetch.Authority{CA: cfg.CertificateAuthority, CAFile: cfg.CertificateAuthorityFile}
}

func caFile(path string) fileUse   { return fileUse{"certificateAuthorityFile", path} }
func jwksFile(path string) fileUse { return fileUse{"jwksFile", filepath.Clean(path)} }

// checkFetching checks how an entry's keys are to be fetched, and reads its files.
func (b *builder) checkFetching(cfg Issuer) {
	if cfg.KeyRefresh.or(defaultKeyRefresh) < minKeyRefresh {
		b.addf("keyRefresh", "must be at least %s", minKeyRefresh)
	}
	if cfg.KeyGrace.or(defaultKeyGrace) < 0 {
		b.addf("keyGrace", "must not be negative")
	}
	parseRoots := func(data []byte) error {
		_, err := fetch.ParseRoots(data)
		return err
	}
	switch ca := cfg.authority(); {
	case ca.CA != "" && ca.CAFile != "":
		b.addf("certificateAuthority", "set this or certificateAuthorityFile, not both")
	case ca.CAFile != "":
		b.readFile(caFile(ca.CAFile), parseRoots)
	case ca.CA != "":
		if _, parsed := b.inlineCAs[ca.CA]; !parsed {
			b.inlineCAs[ca.CA] = parseRoots([]byte(ca.CA))
		}
		b.add("certificateAuthority: ", b.inlineCAs[ca.CA])
	}
	if cfg.JWKSFile != "" {
		b.readFile(jwksFile(cfg.JWKSFile), func(data []byte) error {
			_, _, err := keyset.Parse(data)
			return err
		})
	}
}

// setID is equal for sets with equal settings and files.
type setID string

// shareKeys gives all entries of one key location one set of keys. Were there
// two, a token could miss its key at the entry meant for it, and pass at a later one.
func (b *builder) shareKeys() {
	groups := map[keyset.Location][]*entry{}
	for _, e := range b.entries {
		groups[e.location] = append(groups[e.location], e)
	}
	for location, entries := range groups {
		source := b.strictestSource(location, entries)
		contents := []contentID{b.files[jwksFile(location.JWKSFile)]}
		for _, authority := range source.Authorities {
			contents = append(contents, b.files[caFile(authority.CAFile)])
		}
		id := setID(digest(fmt.Sprintf("%#v %x", source, contents)))
		set := b.previous.sets[id]
		if set == nil {
			set = keyset.New(source, fetchObserver(location.Issuer, b.cfg.OnFetch))
		}
		set.Retain()
		b.sets[id] = set
		for _, e := range entries {
			e.keys = set
		}
	}
}

// strictestSource returns one way to fetch that weakens what none of the entries asks for.
func (b *builder) strictestSource(location keyset.Location, entries []*entry) keyset.Source {
	s := keyset.Source{Location: location, AnyIssuer: true, Offline: b.cfg.Offline}
	authorities, tokenFiles := map[fetch.Authority]bool{{}: true}, map[string]bool{"": true}
	for i, e := range entries {
		cfg := b.cfg.OIDC[e.position]
		refresh, grace := cfg.KeyRefresh.or(defaultKeyRefresh), cfg.KeyGrace.or(defaultKeyGrace)
		if i == 0 {
			s.Refresh, s.Grace = refresh, grace
		}
		s.Refresh, s.Grace = min(s.Refresh, refresh), min(s.Grace, grace)
		s.PublicOnly = s.PublicOnly || cfg.PublicOnly
		s.AnyIssuer = s.AnyIssuer && cfg.SkipIssuerVerification
		if authority := cfg.authority(); !authorities[authority] {
			authorities[authority], s.Authorities = true, append(s.Authorities, authority)
		}
		if !tokenFiles[cfg.TokenFile] {
			tokenFiles[cfg.TokenFile], s.TokenFiles = true, append(s.TokenFiles, cfg.TokenFile)
		}
	}
	return s
}
