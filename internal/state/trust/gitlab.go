package trust

import (
	"fmt"
	"regexp"
	"strings"
)

var gitlab = provider{
	issuer: "https://gitlab.com",
	owner:  regexp.MustCompile(`^[\w.-]+(?:/[\w.-]+)*$`),
	name:   regexp.MustCompile(`^[\w.-]{1,255}$`),

	normalize: func(p *Policy, errs *problems) {
		if p.Workflow != "" {
			p.Workflow = cleanPath(p.Workflow)
			errs.need(p.Workflow != "" && !strings.ContainsAny(p.Workflow, "@*") && !strings.Contains(p.Workflow, "../"),
				"workflow", "want the path of the pipeline's file, such as .gitlab-ci.yml")
		}
		errs.need(p.ReusableWorkflow == "", "reusableWorkflow", "GitLab's tokens do not name included files")
		errs.need(len(p.AllowEvents) == 0, "allowEvents", "only for GitHub")
	},

	identify: func(p *Policy, c claims) error {
		return c.equal("namespace_path", p.Owner, "project_path", p.Owner+"/"+p.Repository, "namespace_id", p.OwnerID, "project_id", p.RepositoryID)
	},

	run: func(p *Policy, c claims) error {
		project := p.Owner + "/" + p.Repository
		if err := c.subjectStartsWith("project_path:"+project+":", "project_id:"+p.RepositoryID+":"); err != nil {
			return err
		}
		// In a merge request's pipeline, the project that runs the job and the one that has the code can differ.
		for _, pair := range [][2]string{
			{"job_project_id", p.RepositoryID}, {"job_project_path", project}, {"source_project_id", p.RepositoryID}, {"source_project_path", project},
		} {
			if c(pair[0]) != "" && c.equal(pair[:]...) != nil {
				return fmt.Errorf("%s: the pipeline involves a fork, and may not publish", pair[0])
			}
		}
		if err := p.matchRef(c, "", ""); err != nil {
			return err
		}
		// The claim is HOST/PROJECT//FILE@REF, where HOST may have a path of its own.
		location, file, _ := strings.Cut(c("ci_config_ref_uri"), "//")
		_, inHost, _ := strings.Cut(Fold(location), "/")
		_, issuerPath, _ := strings.Cut(strings.TrimPrefix(p.Issuer, "https://"), "/")
		own := inHost == Fold(project) || inHost == Fold(issuerPath+"/"+project)
		if _, ok := revisionOf(file, p.Workflow); p.Workflow != "" && (!own || !ok) {
			return mismatch("workflow (ci_config_ref_uri)", project+"//"+p.Workflow, c("ci_config_ref_uri"))
		}
		return nil
	},
}
