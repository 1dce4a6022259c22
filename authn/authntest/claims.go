package authntest

import (
	"path"
	"strings"
)

// Claims is the payload of a token, or a part of it.
type Claims map[string]any

type omitted int

// Omit is the value that removes a claim from a token.
const Omit omitted = 0

const commit = "8f3c1d7a9b2e4f6081a5c3d7e9f1b2a4c6d8e0f1"

// Kubernetes returns the claims of a projected service-account token.
func Kubernetes(namespace, serviceAccount string) Claims {
	return Claims{
		"sub": "system:serviceaccount:" + namespace + ":" + serviceAccount,
		"kubernetes.io": map[string]any{
			"namespace":      namespace,
			"serviceaccount": map[string]string{"name": serviceAccount, "uid": "0b6f3a52-6c1e-4d0a-9d57-1f2e3a4b5c6d"},
			"pod":            map[string]string{"name": serviceAccount + "-7d9c", "uid": "7a1c9e04-2b3d-4f5a-8c6e-0d1f2a3b4c5e"},
			"node":           map[string]string{"name": "node-1", "uid": "c4d5e6f7-0819-4a2b-bc3d-4e5f60718293"},
		},
	}
}

// GitHub returns the claims of a GitHub Actions job of release.yml, run by a
// push of ref ("refs/heads/main") to repository ("owner/name"). The owner's id
// is 1001, the repository's is 2002, and sub has the form that holds both.
func GitHub(repository, ref string) Claims {
	owner, name, _ := strings.Cut(repository, "/")
	workflow := repository + "/.github/workflows/release.yml@" + ref
	kind, _ := splitRef(ref)
	return Claims{
		"sub":        "repo:" + owner + "@1001/" + name + "@2002:ref:" + ref,
		"repository": repository, "repository_id": "2002", "repository_visibility": "private",
		"repository_owner": owner, "repository_owner_id": "1001",
		"actor": "release-bot", "actor_id": "3003", "event_name": "push",
		"ref": ref, "ref_type": kind, "ref_protected": "true", "head_ref": "", "base_ref": "", "sha": commit,
		"run_id": "4004", "run_number": "17", "run_attempt": "1", "runner_environment": "github-hosted",
		"workflow": "Release", "workflow_ref": workflow, "workflow_sha": commit,
		"job_workflow_ref": workflow, "job_workflow_sha": commit,
	}
}

// GitLab returns the claims of a GitLab CI job, run by a push of ref
// ("refs/heads/main") to project ("group/name"). The namespace's id is 11 and the project's is 22.
func GitLab(project, ref string) Claims {
	kind, short := splitRef(ref)
	return Claims{
		"sub":          "project_path:" + project + ":ref_type:" + kind + ":ref:" + short,
		"namespace_id": "11", "namespace_path": path.Dir(project), "project_id": "22", "project_path": project,
		"job_namespace_id": "11", "job_namespace_path": path.Dir(project), "job_project_id": "22", "job_project_path": project,
		"user_id": "33", "user_login": "release-bot", "pipeline_id": "44", "pipeline_source": "push", "job_id": "55",
		"ref": short, "ref_type": kind, "ref_path": ref, "ref_protected": "true", "sha": commit,
		"runner_id": 6, "runner_environment": "self-hosted",
		"ci_config_ref_uri": "gitlab.example.com/" + project + "//.gitlab-ci.yml@" + ref, "ci_config_sha": commit,
	}
}

func splitRef(ref string) (kind, short string) {
	if tag, ok := strings.CutPrefix(ref, "refs/tags/"); ok {
		return "tag", tag
	}
	return "branch", strings.TrimPrefix(ref, "refs/heads/")
}
