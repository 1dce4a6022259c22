package authn

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/claimgate/claimgate/authn/internal/fetch"
	"github.com/claimgate/claimgate/authn/internal/keyset"
	"github.com/claimgate/claimgate/celmap"
)

const (
	defaultClockSkew  = time.Minute
	maxClockSkew      = time.Hour
	defaultKeyRefresh = 5 * time.Minute
	minKeyRefresh     = 100 * time.Millisecond
	defaultKeyGrace   = 6 * time.Hour
)

var allAlgorithms = []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"}

// entry is a compiled Issuer.
type entry struct {
	name, id    string
	source      keyset.Source
	keys        *keyset.Set
	audiences   []string
	algorithms  []string
	skew        time.Duration
	maxLifetime time.Duration
	claims      []claimRule
	mapper      *celmap.Mapper
}

type claimRule struct {
	name     string
	patterns []string
	matcher  *regexp.Regexp
}

// problems gathers configuration errors under a common path.
type problems struct {
	path string
	errs []error
}

// add records err, or each error that it joins. field ends with its separator.
func (p *problems) add(field string, err error) {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, e := range joined.Unwrap() {
			p.add(field, e)
		}
	} else if err != nil {
		p.errs = append(p.errs, fmt.Errorf("%s%s%w", p.path, field, err))
	}
}

func (p *problems) addf(field, format string, args ...any) {
	p.add(field+": ", fmt.Errorf(format, args...))
}

func compileEntry(cfg Issuer, p *problems) *entry {
	e := &entry{
		name:        cfg.Name,
		source:      compileSource(cfg, p),
		audiences:   slices.Clone(cfg.Audiences),
		algorithms:  slices.Clone(cfg.Algorithms),
		skew:        cfg.ClockSkew.or(defaultClockSkew),
		maxLifetime: time.Duration(cfg.MaxTokenLifetime),
	}
	id := sha256.Sum256(fmt.Appendf(nil, "%q", []string{cfg.Name, cfg.Issuer, cfg.DiscoveryURL, cfg.JWKSURL, cfg.JWKSFile}))
	e.id = hex.EncodeToString(id[:16])
	if len(e.audiences) == 0 || slices.Contains(e.audiences, "") {
		p.addf("audiences", "list at least one, and no empty one; the service's URL is a good choice")
	}
	for i, alg := range e.algorithms {
		if !slices.Contains(allAlgorithms, alg) {
			p.addf(fmt.Sprintf("algorithms[%d]", i), "%q is not one of %s", alg, strings.Join(allAlgorithms, ", "))
		}
	}
	if len(e.algorithms) == 0 {
		e.algorithms = allAlgorithms
	}
	if e.skew < 0 || e.skew > maxClockSkew {
		p.addf("clockSkew", "must be from 0s to the limit of %s", maxClockSkew)
	}
	if e.maxLifetime < 0 {
		p.addf("maxTokenLifetime", "must not be negative")
	}
	for _, name := range slices.Sorted(maps.Keys(cfg.Claims)) {
		rule, err := compileClaimRule(name, cfg.Claims[name])
		p.add(fmt.Sprintf("claims[%q]: ", name), err)
		e.claims = append(e.claims, rule)
	}
	var err error
	e.mapper, err = celmap.Compile(cfg.ClaimMapping)
	p.add("claimMapping.", err)
	return e
}

func compileClaimRule(name string, patterns []string) (claimRule, error) {
	if len(patterns) == 0 {
		return claimRule{}, errors.New("list at least one pattern")
	}
	alternatives := make([]string, len(patterns))
	for i, pattern := range patterns {
		alternatives[i] = strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*")
	}
	matcher, err := regexp.Compile(`(?s)\A(?:` + strings.Join(alternatives, "|") + `)\z`)
	return claimRule{name: name, patterns: slices.Clone(patterns), matcher: matcher}, err
}

func (r claimRule) matches(value any) bool {
	items, isList := value.([]any)
	if !isList {
		items = []any{value}
	}
	return slices.ContainsFunc(items, func(item any) bool {
		text, ok := plainText(item)
		return ok && r.matcher.MatchString(text)
	})
}

func compileSource(cfg Issuer, p *problems) keyset.Source {
	s := keyset.Source{
		Issuer: cfg.Issuer, DiscoveryURL: cfg.DiscoveryURL, JWKSURL: cfg.JWKSURL, JWKSFile: cfg.JWKSFile,
		CA: cfg.CertificateAuthority, CAFile: cfg.CertificateAuthorityFile, TokenFile: cfg.TokenFile,
		PublicOnly: cfg.PublicOnly, AnyIssuer: cfg.SkipIssuerVerification,
		Refresh: cfg.KeyRefresh.or(defaultKeyRefresh), Grace: cfg.KeyGrace.or(defaultKeyGrace),
	}
	locations := slices.DeleteFunc([]string{s.DiscoveryURL, s.JWKSURL, s.JWKSFile}, func(v string) bool { return v == "" })
	switch {
	case s.Issuer == "":
		p.addf("issuer", "required: the iss claim of the tokens to accept")
	case len(locations) == 0:
		p.add("issuer: ", checkURL(s.Issuer))
	}
	if len(locations) > 1 {
		p.addf("jwksUrl", "set only one of discoveryUrl, jwksUrl and jwksFile")
	}
	if s.DiscoveryURL != "" {
		p.add("discoveryUrl: ", checkURL(s.DiscoveryURL))
	}
	if s.JWKSURL != "" {
		p.add("jwksUrl: ", checkURL(s.JWKSURL))
	}
	if s.Refresh < minKeyRefresh {
		p.addf("keyRefresh", "must be at least %s", minKeyRefresh)
	}
	if s.Grace < 0 {
		p.addf("keyGrace", "must not be negative")
	}

	files := sha256.New()
	switch _, err := s.Client().Roots(); {
	case s.CA != "" && s.CAFile != "":
		p.addf("certificateAuthority", "set this or certificateAuthorityFile, not both")
	case s.CAFile != "":
		p.add("certificateAuthorityFile: ", err)
		data, _ := fetch.ReadFile(s.CAFile) // a failure was reported just above
		files.Write(data)
	default:
		p.add("certificateAuthority: ", err)
	}
	if s.JWKSFile != "" {
		data, err := fetch.ReadFile(s.JWKSFile)
		if err == nil {
			_, _, err = keyset.Parse(data)
		}
		p.add("jwksFile: ", err)
		files.Write(data)
	}
	files.Sum(s.Files[:0])
	return s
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
