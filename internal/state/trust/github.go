package trust

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// riskyEvents run with the repository's identity, yet a fork can set them off.
var riskyEvents = []string{"pull_request_target", "workflow_run"}

var (
	workflowFile = regexp.MustCompile(`(?i)^\.github/workflows/[^/@*]+\.ya?ml$`)
	reusableFile = regexp.MustCompile(`(?i)^[\w-]+/[\w.-]+/\.github/workflows/[^/@*]+\.ya?ml$`)
)

var github = provider{
	issuer: "https://token.actions.githubusercontent.com",
	owner:  regexp.MustCompile(`^[\w-]{1,100}$`),
	name:   regexp.MustCompile(`^[\w.-]{1,100}$`),

	normalize: func(p *Policy, errs *problems) {
		if p.Workflow != "" {
			p.Workflow = workflowPath(p.Workflow)
			errs.need(workflowFile.MatchString(p.Workflow), "workflow", "want a .yml or .yaml file directly in .github/workflows, without a ref")
		}
		if p.ReusableWorkflow != "" {
			file, revision, pinned := strings.Cut(p.ReusableWorkflow, "@")
			if file = workflowPath(file); workflowFile.MatchString(file) {
				file = p.Owner + "/" + p.Repository + "/" + file
			}
			errs.need(reusableFile.MatchString(file), "reusableWorkflow", "want OWNER/REPOSITORY/.github/workflows/FILE.yml")
			if p.ReusableWorkflow = file; pinned {
				p.ReusableWorkflow += "@" + revision
				errs.need(gitRevision.MatchString(revision), "reusableWorkflow", "after the @, want a full ref (refs/tags/v1) or a commit")
			}
		}
		for _, event := range p.AllowEvents {
			errs.need(slices.Contains(riskyEvents, event), "allowEvents", "%.40q needs no opt-in; only %q do", event, riskyEvents)
		}
	},

	identify: func(p *Policy, c claims) error {
		return c.equal("repository_owner", p.Owner, "repository", p.Owner+"/"+p.Repository,
			"repository_owner_id", p.OwnerID, "repository_id", p.RepositoryID)
	},

	run: func(p *Policy, c claims) error {
		err := c.subjectStartsWith(fmt.Sprintf("repo:%s/%s:", p.Owner, p.Repository),
			fmt.Sprintf("repo:%s@%s/%s@%s:", p.Owner, p.OwnerID, p.Repository, p.RepositoryID))
		if err != nil {
			return err
		}
		if event := Fold(c("event_name")); event == "" || slices.Contains(riskyEvents, event) && !slices.Contains(p.AllowEvents, event) {
			return fmt.Errorf("event_name: the event %q may not publish unless the policy lists it in allowEvents", event)
		}
		if err := p.matchRef(c, "refs/heads/", "refs/tags/"); err != nil {
			return err
		}
		return matchWorkflows(p, c)
	},
}

func workflowPath(path string) string {
	if path = cleanPath(path); !strings.Contains(path, "/") {
		return ".github/workflows/" + path
	}
	return path
}

// matchWorkflows reads job_workflow_ref as the file that defines the job, and workflow_ref as its caller.
func matchWorkflows(p *Policy, c claims) error {
	ownClaim := "job_workflow_ref"
	if p.ReusableWorkflow != "" {
		file, pin, pinned := strings.Cut(p.ReusableWorkflow, "@")
		if revision, ok := revisionOf(c(ownClaim), file); !ok || pinned && revision != pin {
			return mismatch("reusableWorkflow (job_workflow_ref)", p.ReusableWorkflow, c(ownClaim))
		}
		ownClaim = "workflow_ref"
	}
	own := p.Owner + "/" + p.Repository + "/" + p.Workflow
	if _, ok := revisionOf(c(ownClaim), own); p.Workflow != "" && !ok {
		return mismatch("workflow ("+ownClaim+")", own, c(ownClaim))
	}
	return nil
}
