package trust

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/authn"
)

// ErrOtherRepository marks a mismatch that must not be explained to the
// caller, who would learn of a stranger's policy.
var ErrOtherRepository = errors.New("the policy is for another repository")

// Match returns nil if the token behind id satisfies p. An error that is not
// [ErrOtherRepository] names the failed check and may be shown to the caller.
func (p *Policy) Match(ctx context.Context, id authn.Identity) error {
	kind, known := providers[p.Provider]
	if !known || id.Issuer() != p.Issuer {
		return fmt.Errorf("%w: the issuer or provider differs", ErrOtherRepository)
	}
	if err := kind.identify(p, id.Claim); err != nil {
		return fmt.Errorf("%w: %w", ErrOtherRepository, err)
	}
	if err := kind.run(p, id.Claim); err != nil {
		return err
	}
	if p.Environment != "" && Fold(id.Claim("environment")) != Fold(p.Environment) {
		return mismatch("environment", p.Environment, id.Claim("environment"))
	}
	if p.Condition == "" {
		return nil
	}
	condition, err := p.condition()
	if err != nil {
		return fmt.Errorf("condition: %w", err)
	}
	switch holds, err := condition.Holds(ctx, map[string]any{"claims": id.Claims(), "vars": id.Vars()}); {
	case err != nil:
		return fmt.Errorf("the policy's condition failed: %w", err)
	case !holds:
		return errors.New("the policy's condition is false")
	}
	return nil
}

// Permits reports whether p's keys may do action to the package.
func (p *Policy) Permits(action, packageID string) bool {
	return slices.Contains(p.Actions, action) &&
		slices.ContainsFunc(p.Packages, func(pattern string) bool { return wildcard(Fold(pattern), Fold(packageID)) })
}

// claims returns the text of a claim, or "".
type claims func(name string) string

// equal checks pairs of a claim's name and its value, in any letter case.
func (c claims) equal(pairs ...string) error {
	for pair := range slices.Chunk(pairs, 2) {
		if Fold(c(pair[0])) != Fold(pair[1]) {
			return mismatch(pair[0], pair[1], c(pair[0]))
		}
	}
	return nil
}

func (c claims) subjectStartsWith(prefixes ...string) error {
	if !slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(Fold(c("sub")), Fold(prefix)) }) {
		return mismatch("sub", strings.Join(prefixes, "… or ")+"…", c("sub"))
	}
	return nil
}

func mismatch(check, want, found string) error {
	return fmt.Errorf("%s: the policy wants %q, and the token has %.200q", check, want, found)
}

// matchRef checks the branch or tag. The prefixes are what the provider's ref claim puts before each.
func (p *Policy) matchRef(c claims, branchPrefix, tagPrefix string) error {
	kind, pattern := "branch", branchPrefix+p.Branch
	if p.Tag != "" {
		kind, pattern = "tag", tagPrefix+p.Tag
	} else if p.Branch == "" {
		return nil
	}
	if c("ref_type") != kind {
		return mismatch(kind+" (ref_type)", kind, c("ref_type"))
	}
	if c("ref") == "" || !wildcard(pattern, c("ref")) {
		return mismatch(kind+" (ref)", pattern, c("ref"))
	}
	return nil
}

// wildcard matches the whole text; * stands for any run of characters.
func wildcard(pattern, text string) bool {
	matched, err := regexp.MatchString(`(?s)\A`+strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*")+`\z`, text)
	return err == nil && matched
}

var gitRevision = regexp.MustCompile(`^(?:refs/.+|[0-9a-f]{40}|[0-9a-f]{64})$`)

// revisionOf returns the revision in a claim of the form file@revision. It
// insists on a real revision, since a file's own name may contain an @.
func revisionOf(claim, file string) (string, bool) {
	n := len(file) + 1
	if len(claim) <= n || Fold(claim[:n]) != Fold(file)+"@" || !gitRevision.MatchString(claim[n:]) {
		return "", false
	}
	return claim[n:], true
}
