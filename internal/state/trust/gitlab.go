package trust

import (
	"regexp"
	"strings"
)

var gitlab = provider{
	issuer: "https://gitlab.com",
	owner:  regexp.MustCompile(`^[\w.-]+(?:/[\w.-]+)*$`),
	name:   regexp.MustCompile(`^[\w.-]{1,255}$`),

	ownerClaim: "namespace_path", pathClaim: "project_path", ownerIDClaim: "namespace_id", repositoryIDClaim: "project_id",

	normalize: func(p *Policy, errs *problems) {
		if p.Workflow != "" {
			p.Workflow = cleanPath(p.Workflow)
			errs.need(p.Workflow != "" && !strings.ContainsAny(p.Workflow, "@*") && !strings.Contains(p.Workflow, "../"),
				"workflow", "want the path of the pipeline's file, such as .gitlab-ci.yml")
		}
		errs.need(p.ReusableWorkflow == "", "reusableWorkflow", "GitLab's tokens do not name included files")
		errs.need(len(p.AllowEvents) == 0, "allowEvents", "only for GitHub")
	},

	subjects: func(p *Policy) []string { return []string{"project_path:" + p.path(), "project_id:" + p.RepositoryID} },

	run: func(p *Policy, c claims) error {
		project := p.path()
		// In a merge request's pipeline, the project that runs the job and the one that has the code can differ.
		for _, pair := range [][2]string{
			{"job_project_id", p.RepositoryID}, {"job_project_path", project}, {"source_project_id", p.RepositoryID}, {"source_project_path", project},
		} {
			if c(pair[0]) != "" && Fold(c(pair[0])) != Fold(pair[1]) {
				return failure{text: pair[0] + ": the pipeline involves a fork, and may not publish", fix: "publish from a pipeline of the project itself"}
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
			return mismatch("workflow", "ci_config_ref_uri", project+"//"+p.Workflow, c("ci_config_ref_uri"))
		}
		return nil
	},

	propose: func(p *Policy, c claims) {
		p.proposeRef(c, "", "")
		if _, file, own := strings.Cut(c("ci_config_ref_uri"), "/"+p.path()+"//"); own {
			p.Workflow, _, _ = strings.Cut(file, "@")
		}
	},
}
