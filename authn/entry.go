package authn

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/claimgate/claimgate/authn/internal/keyset"
	"github.com/claimgate/claimgate/authn/internal/review"
	"github.com/claimgate/claimgate/celmap"
)

const (
	defaultClockSkew = time.Minute
	maxClockSkew     = time.Hour
)

// entry is a compiled Issuer.
type entry struct {
	name     string
	position int
	// id is plainID, unless another entry has that too. Stored keys hold these, so their derivation is fixed.
	id, plainID, exactID string

	location   keyset.Location
	locationID string
	keys       *keyset.Set
	reviewer   *review.Reviewer // nil without a revocation check

	audiences   []string
	algorithms  []string
	skew        time.Duration
	maxLifetime time.Duration
	claims      []claimRule
	mapper      *celmap.Mapper
}

func (e *entry) signature(algorithm string) Signature {
	return Signature{Entry: e.name, Keys: e.locationID, Algorithm: algorithm}
}

func digest(parts ...string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", parts))
	return hex.EncodeToString(sum[:16])
}

// identify derives plainID from where the entry's keys are, and exactID also from which tokens it takes and how it maps them.
func (e *entry) identify(cfg Issuer) {
	e.plainID = digest(cfg.Name, cfg.Issuer, cfg.DiscoveryURL, cfg.JWKSURL, cfg.JWKSFile)
	rules, _ := json.Marshal([]any{ // these types cannot fail
		slices.Sorted(slices.Values(cfg.Audiences)), slices.Sorted(slices.Values(cfg.Algorithms)), e.skew, e.maxLifetime,
		cfg.SkipIssuerVerification, cfg.Claims, cfg.ClaimMapping,
	})
	e.exactID = digest(e.plainID, string(rules))
	e.locationID = digest(e.location.Issuer, e.location.DiscoveryURL, e.location.JWKSURL, e.location.JWKSFile)
}

type claimRule struct {
	name     string
	patterns []string
	matcher  *regexp.Regexp
}

func compileEntry(cfg Issuer, p *problems) *entry {
	e := &entry{
		location:    compileLocation(cfg, p),
		audiences:   slices.Clone(cfg.Audiences),
		algorithms:  slices.Clone(cfg.Algorithms),
		skew:        cfg.ClockSkew.or(defaultClockSkew),
		maxLifetime: time.Duration(cfg.MaxTokenLifetime),
	}
	e.identify(cfg)
	if len(e.audiences) == 0 || slices.Contains(e.audiences, "") {
		p.addf("audiences", "list at least one, and no empty one; the service's URL is a good choice")
	}
	for i, alg := range e.algorithms {
		if !slices.Contains(keyset.Algorithms, alg) {
			p.addf(fmt.Sprintf("algorithms[%d]", i), "%q is not one of %s", alg, strings.Join(keyset.Algorithms, ", "))
		}
	}
	if len(e.algorithms) == 0 {
		e.algorithms = keyset.Algorithms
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
