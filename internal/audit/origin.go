package audit

import (
	"bytes"
	"hash/maphash"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/claimgate/claimgate/authn"
)

// podClaims trace a Kubernetes token, by their paths below the claim kubernetes.io.
var podClaims = []struct {
	name string
	path []string
}{
	{"namespace", []string{"kubernetes.io", "namespace"}},
	{"serviceaccount", []string{"kubernetes.io", "serviceaccount", "name"}},
	{"pod", []string{"kubernetes.io", "pod", "name"}},
	{"pod_uid", []string{"kubernetes.io", "pod", "uid"}},
	{"node", []string{"kubernetes.io", "node", "name"}},
}

// runClaims trace a run on GitHub, Forgejo, GitLab or Buildkite.
var runClaims = []string{
	"repository", "project_path", "pipeline_slug", "ref", "build_branch", "environment", "event_name", "pipeline_source",
	"workflow", "workflow_ref", "job_workflow_ref", "ci_config_ref_uri", "sha", "build_commit",
	"run_id", "run_attempt", "pipeline_id", "job_id", "build_number",
}

// RunOf returns the claims that trace a CI run.
func RunOf(claim func(name string) string) map[string]string {
	run := map[string]string{}
	for _, name := range runClaims {
		if value := claim(name); value != "" {
			run[name] = value
		}
	}
	return run
}

// origin is the field of an audit line that traces a caller to its pod or run.
type origin struct {
	id     authn.Identity
	name   string
	object []byte // JSON, or nil if the caller has no such claims
}

func originOf(caller verified) *origin {
	o := &origin{id: caller.id, name: "ci"}
	var text bytes.Buffer
	fields := new(zerolog.New(&text)).Log()
	if caller.claim(podClaims[0].path...) != "" {
		o.name = "kubernetes"
		for _, c := range podClaims {
			optional(fields, c.name, caller.claim(c.path...))
		}
	} else {
		for _, name := range runClaims {
			optional(fields, name, caller.claim(name))
		}
	}
	fields.Send()
	if object := bytes.TrimSpace(text.Bytes()); string(object) != "{}" {
		o.object = object
	}
	return o
}

// origins remembers those of the latest identities, since a pull is many requests by one. It may be nil.
type origins [32]atomic.Pointer[origin]

var originSeed = maphash.MakeSeed()

func (known *origins) of(caller verified) *origin {
	if known == nil || caller.refused != nil {
		return originOf(caller)
	}
	slot := &known[maphash.Comparable(originSeed, caller.id)%uint64(len(known))]
	o := slot.Load()
	if o == nil || o.id != caller.id {
		o = originOf(caller)
		slot.Store(o)
	}
	return o
}
