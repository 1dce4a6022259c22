package trust

import (
	"cmp"
	"fmt"
	"strings"
)

// Propose returns a policy for r that is as narrow as the run with these
// verified claims, for an operator to review. It opts in to no risky event.
// ok is false if the claims are no known provider's.
func Propose(r Request, verified map[string]any) (p Policy, ok bool) {
	c := func(name string) string {
		if value := verified[name]; value != nil {
			return fmt.Sprint(value)
		}
		return ""
	}
	for _, name := range []string{"github", "gitlab"} {
		kind := providers[name]
		owner, repository, found := cutLast(c(kind.pathClaim), "/")
		if !found || c(kind.repositoryIDClaim) == "" {
			continue
		}
		p = Policy{
			Ecosystem: r.Ecosystem, Username: r.Username, Provider: name, Issuer: c("iss"),
			Owner: owner, OwnerID: c(kind.ownerIDClaim), Repository: repository, RepositoryID: c(kind.repositoryIDClaim),
			Environment: c("environment"), Actions: []string{cmp.Or(r.Action, Push)},
		}
		if r.Package != "" {
			p.Packages = []string{r.Package}
		}
		p.AnySubject = p.matchSubject(c) != nil
		kind.propose(&p, c)
		return p, true
	}
	return Policy{}, false
}

// proposeRef is the reverse of matchRef. The ref of a pull request is no branch, and sets nothing.
func (p *Policy) proposeRef(c claims, branchPrefix, tagPrefix string) {
	if branch, ok := strings.CutPrefix(c("ref"), branchPrefix); ok && c("ref_type") == "branch" {
		p.Branch = branch
	}
	if tag, ok := strings.CutPrefix(c("ref"), tagPrefix); ok && c("ref_type") == "tag" {
		p.Tag = tag
	}
}
