package console

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/celmap"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/state/trust"
)

type policyFormPage struct {
	Groups []fieldGroup
	// From is the id of the refused request that the form was filled from.
	From    string
	Problem string
}

// trustActions returns the actions of the ecosystems, each once.
func trustActions(ecosystems []string) []string {
	var all []string
	for _, ecosystem := range ecosystems {
		for _, action := range trust.Actions(ecosystem) {
			if !slices.Contains(all, action) {
				all = append(all, action)
			}
		}
	}
	return all
}

// policyForm names its fields as JSON does, which is how the errors name them.
func (c *console) policyForm(values url.Values) policyFormPage {
	return policyFormPage{Groups: []fieldGroup{
		{"What may be published", "", filled(values,
			field{Name: "ecosystem", Label: "Ecosystem", Options: []option{{trust.NuGet, "NuGet"}, {trust.NPM, "npm"}}},
			field{Name: "username", Label: "Username", Hint: "What a NuGet workflow logs in with. npm has none."},
			field{Name: "packages", Label: "Packages", Hint: "Separated by commas; * is a wildcard."},
			field{Name: "name", Label: "Name", Hint: "An optional label for this policy."},
			field{
				Name: "actions", Label: "Actions", Options: options("", trustActions(trust.Ecosystems)...), Checks: true, Whole: true,
				Hint: "With none ticked, push. unlist is NuGet's; deprecate and unpublish are npm's.",
			},
		)},
		{"From which repository", "The ids keep out a later owner of the same names.", filled(values,
			field{Name: "provider", Label: "Provider", Options: []option{{"github", "GitHub"}, {"gitlab", "GitLab"}}},
			field{Name: "issuer", Label: "Issuer", Options: options("The provider's public one", c.api.Issuers()...)},
			field{Name: "owner", Label: "Owner"},
			field{Name: "ownerId", Label: "Owner id"},
			field{Name: "repository", Label: "Repository"},
			field{Name: "repositoryId", Label: "Repository id"},
			field{Name: "anySubject", Label: "Subject", Options: []option{{"true", "Any, for a customised sub claim"}}, Checks: true, Whole: true},
		)},
		{"By which runs", "A field left empty allows any.", filled(values,
			field{Name: "branch", Label: "Branch", Hint: "* is a wildcard."},
			field{Name: "tag", Label: "Tag", Hint: "A run has a branch or a tag, never both."},
			field{Name: "workflow", Label: "Workflow", Hint: "A file, such as release.yml."},
			field{Name: "environment", Label: "Environment"},
			field{Name: "reusableWorkflow", Label: "Reusable workflow", Hint: "OWNER/REPO/PATH, and optionally @REF.", Whole: true},
			field{Name: "condition", Label: "Condition", Hint: "A CEL expression over claims and vars.", Rows: 2, Whole: true},
			field{
				Name: "allowEvents", Label: "Risky events", Options: options("", "pull_request_target", "workflow_run"), Checks: true, Whole: true,
				Hint: "Someone outside the repository can set these off, so they are refused unless ticked.",
			},
		)},
	}}
}

// policyTexts returns the fields of p that hold one text.
func policyTexts(p *trust.Policy) map[string]*string {
	return map[string]*string{
		"name": &p.Name, "ecosystem": &p.Ecosystem, "username": &p.Username, "provider": &p.Provider, "issuer": &p.Issuer,
		"owner": &p.Owner, "ownerId": &p.OwnerID, "repository": &p.Repository, "repositoryId": &p.RepositoryID,
		"branch": &p.Branch, "tag": &p.Tag, "environment": &p.Environment, "workflow": &p.Workflow,
		"reusableWorkflow": &p.ReusableWorkflow, "condition": &p.Condition,
	}
}

func policyValues(p trust.Policy) url.Values {
	values := url.Values{"packages": p.Packages, "actions": p.Actions, "allowEvents": p.AllowEvents}
	for name, text := range policyTexts(&p) {
		values.Set(name, *text)
	}
	if p.AnySubject {
		values.Set("anySubject", "true")
	}
	return values
}

func policyIn(values url.Values) trust.Policy {
	p := trust.Policy{
		Packages: splitList(values.Get("packages")), AnySubject: values.Get("anySubject") == "true",
		Actions: slices.Clone(values["actions"]), AllowEvents: slices.Clone(values["allowEvents"]),
	}
	for name, text := range policyTexts(&p) {
		*text = strings.ReplaceAll(values.Get(name), "\r\n", "\n")
	}
	return p
}

// proposal returns the policy that would have let a refused publish through.
func proposal(line audit.Line) (trust.Policy, bool) {
	if line.Outcome == audit.Allowed || !slices.Contains(trust.Ecosystems, line.Door) {
		return trust.Policy{}, false
	}
	claims, err := celmap.ParseClaims(line.Claims)
	if err != nil {
		return trust.Policy{}, false
	}
	request := trust.Request{Ecosystem: line.Door, Username: line.Details()["nuget_user"], Package: line.Repository}
	if line.Asked != nil && slices.Contains(trust.Actions(line.Door), line.Asked.Action) {
		request.Action = line.Asked.Action
	}
	return trust.Propose(request, claims)
}

func (v *visit) showPolicyForm(status int, page policyFormPage) {
	v.show(status, "policy-form", "New trust policy", page)
}

func (v *visit) newPolicy() {
	policy, from := trust.Policy{Actions: []string{trust.Push}}, v.r.URL.Query().Get("request")
	if from != "" {
		lines, picked := v.recorded(from)
		if lines == nil {
			return
		}
		var ok bool
		if policy, ok = proposal(lines[picked]); !ok {
			v.fail(door.Problemf(http.StatusNotFound, "that request is not a refused publish from GitHub or GitLab"))
			return
		}
	}
	page := v.policyForm(policyValues(policy))
	page.From = from
	v.showPolicyForm(http.StatusOK, page)
}

func (v *visit) addPolicy() {
	id, refused := v.api.AddPolicy(v.w, v.r, v.user, policyIn(v.r.PostForm))
	switch {
	case refused == nil:
		v.done("/trust-policies/"+id, "Added the trust policy. It is in force now.")
	case refused.Status == http.StatusForbidden:
		v.fail(refused.Problem)
	default:
		page := v.policyForm(v.r.PostForm)
		if page.Problem = refused.Message; page.place(refused.Fields) {
			page.Problem = "correct the marked fields"
		}
		v.showPolicyForm(refused.Status, page)
	}
}

// place puts each problem beside its field, and reports whether there were some and all found one.
func (page policyFormPage) place(problems []trust.FieldError) bool {
	placed := 0
	for _, group := range page.Groups {
		for i := range group.Fields {
			f, first := &group.Fields[i], placed == 0
			for _, problem := range problems {
				if problem.Field == f.Name {
					f.Errors, f.Focus = append(f.Errors, problem.Message), first
					placed++
				}
			}
		}
	}
	return placed > 0 && placed == len(problems)
}
