package cluster

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

// podSpec is the part of a pod's specification that the tests act on.
type podSpec struct {
	ServiceAccountName string
	Containers         []struct {
		Command, Args []string
		Env           []struct {
			Name      string
			ValueFrom struct{ SecretKeyRef struct{ Name, Key string } }
		}
		VolumeMounts   []struct{ Name, MountPath, SubPath string }
		ReadinessProbe struct{ HTTPGet struct{ Path, Scheme string } }
	}
	Volumes []volume
}

type volume struct {
	Name                  string
	ConfigMap             *struct{ Name string }
	Secret                *struct{ SecretName string }
	PersistentVolumeClaim *struct{ ClaimName string }
	Projected             struct {
		Sources []struct {
			ServiceAccountToken *struct {
				Path, Audience    string
				ExpirationSeconds int
			}
			ConfigMap *struct{ Items []struct{ Path string } }
		}
	}
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	OK(t, json.Unmarshal([]byte(text), &value))
	return value
}

// pod does a kubelet's work for a Pod in the API server: it lays the pod's
// volumes out under a directory, where a process can stand in for the container.
type pod struct {
	*cluster
	namespace, name, root string
	spec                  podSpec
}

func (c *cluster) mountPod(t *testing.T, namespace, name string) *pod {
	p := &pod{cluster: c, namespace: namespace, name: name, root: t.TempDir()}
	p.spec = decode[struct{ Spec podSpec }](t, p.get(t, "pod", name)).Spec
	for _, mount := range p.spec.Containers[0].VolumeMounts {
		Equal(t, "subPath, which the kubelet would not update", mount.SubPath, "")
		i := slices.IndexFunc(p.spec.Volumes, func(v volume) bool { return v.Name == mount.Name })
		p.mount(t, p.spec.Volumes[i], p.root+mount.MountPath)
	}
	return p
}

func (p *pod) get(t *testing.T, kind, name string) string {
	t.Helper()
	return p.command("kubectl", "-n", p.namespace, "get", kind, name, "-o", "json").Run(t).Want(t, 0).Stdout
}

func (p *pod) secret(t *testing.T, name string) map[string][]byte {
	return decode[struct{ Data map[string][]byte }](t, p.get(t, "secret", name)).Data
}

func (p *pod) mount(t *testing.T, v volume, dir string) {
	OK(t, os.MkdirAll(filepath.Dir(dir), 0o755))
	switch {
	case v.ConfigMap != nil:
		p.project(t, v.ConfigMap.Name, dir)
	case v.Secret != nil:
		for name, content := range p.secret(t, v.Secret.SecretName) {
			Write(t, dir, name, string(content))
		}
	case v.PersistentVolumeClaim != nil:
		claim := decode[struct{ Metadata struct{ UID string } }](t, p.get(t, "pvc", v.PersistentVolumeClaim.ClaimName))
		disk := filepath.Join(p.dir, "volumes", claim.Metadata.UID)
		OK(t, os.MkdirAll(disk, 0o755))
		OK(t, os.Symlink(disk, dir))
	default:
		OK(t, os.MkdirAll(dir, 0o755))
	}
	for _, source := range v.Projected.Sources {
		if token := source.ServiceAccountToken; token != nil {
			audience := token.Audience
			if audience == "" {
				audience = p.api.URL
			}
			Write(t, dir, token.Path, p.token(t, p.namespace, p.spec.ServiceAccountName, audience,
				fmt.Sprintf("--duration=%ds", token.ExpirationSeconds), "--bound-object-kind=Pod", "--bound-object-name="+p.name))
		}
		if source.ConfigMap != nil { // kube-root-ca.crt, which a controller would have made
			Write(t, dir, source.ConfigMap.Items[0].Path, certificate.CertPEM)
		}
	}
}

// project writes a ConfigMap's files all at once, by swapping a link.
func (p *pod) project(t *testing.T, configMap, dir string) {
	files := t.TempDir()
	for name, content := range decode[struct{ Data map[string]string }](t, p.get(t, "configmap", configMap)).Data {
		Write(t, files, name, p.local(content))
	}
	OK(t, os.Symlink(files, dir+".new"))
	OK(t, os.Rename(dir+".new", dir))
}

// local points the container's paths at the pod's directory, and the cluster's names at its API server.
func (p *pod) local(text string) string {
	pairs := []string{"https://kubernetes.default.svc.cluster.local", p.api.URL, "https://kubernetes.default.svc", p.api.URL}
	for _, path := range []string{"/etc/claimgate", "/var/lib/claimgate", "/var/run/secrets"} {
		pairs = append(pairs, path, p.root+path)
	}
	return strings.NewReplacer(pairs...).Replace(text)
}

// release is the chart, installed as claimgate in the namespace claimgate, with one running pod.
type release struct {
	*cluster
	ingress  *ingress
	pod      *pod
	server   *e2e.Server
	template string
}

func (r *release) podTemplate(t *testing.T) string {
	return r.sh(t, "kubectl -n claimgate get deployment claimgate -o jsonpath={.spec.template.spec}{.spec.template.metadata}")
}

// startPod adds a pod to the Deployment, and sends the ingress to it.
func (r *release) startPod(t *testing.T) {
	t.Helper()
	r.template = r.podTemplate(t)
	name := "claimgate-" + strings.ToLower(rand.Text())
	spec := r.sh(t, "kubectl -n claimgate get deployment claimgate -o jsonpath={.spec.template.spec}")
	r.apply(t, fmt.Sprintf(`{"apiVersion": "v1", "kind": "Pod", "metadata": {"namespace": "claimgate", "name": %q}, "spec": %s}`, name, spec))
	r.pod = r.mountPod(t, "claimgate", name)
	if _, err := os.Stat(r.pod.root + "/var/lib/claimgate"); err != nil {
		Write(t, r.pod.root, "var/lib/claimgate", "a file, so that nothing can be written below it, as on a read-only root")
	}

	container := r.pod.spec.Containers[0]
	serve := e2e.Command{Args: []string{e2e.Binary(t)}, Env: []string{"AWS_EC2_METADATA_DISABLED=true"}, Dir: r.pod.root}
	for _, arg := range container.Args {
		serve.Args = append(serve.Args, r.pod.local(arg))
	}
	for _, variable := range container.Env {
		from := variable.ValueFrom.SecretKeyRef
		serve.Env = append(serve.Env, variable.Name+"="+string(r.pod.secret(t, from.Name)[from.Key]))
	}
	server := e2e.Start(t, serve)
	t.Cleanup(func() { kill(server.Process) })
	server.Transport = trustingTransport()
	probe := container.ReadinessProbe.HTTPGet
	Equal(t, "where the kubelet probes", strings.ToLower(probe.Scheme)+"://"+server.Host, server.URL)
	server.Do(t, "GET "+probe.Path, "", "").Want(t, 200)
	r.server = server
	r.ingress.backend.Store(&server.URL)
}

func (r *release) replacePod(t *testing.T) {
	t.Helper()
	kill(r.server.Process)
	r.startPod(t)
}

// upgrade runs helm upgrade with the values, and then does as Kubernetes would: it
// replaces the pod if the template has changed, and else updates the pod's ConfigMap.
func (r *release) upgrade(t *testing.T, values string) (rolled bool) {
	t.Helper()
	Write(t, r.dir, "values.yaml", values)
	r.sh(t, "helm -n claimgate upgrade claimgate deploy/helm/claimgate -f values.yaml")
	if r.podTemplate(t) != r.template {
		r.replacePod(t)
		return true
	}
	r.server.AwaitReload(t, func() { r.pod.project(t, "claimgate", r.pod.root+"/etc/claimgate/config") })
	Lacks(t, r.server.Output(), "need a restart")
	return false
}
