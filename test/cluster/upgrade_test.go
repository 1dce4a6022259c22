package cluster

import (
	"fmt"
	"path/filepath"
	"testing"

	. "github.com/claimgate/claimgate/internal/testkit"
)

func (r *release) strategy(t *testing.T) string {
	return r.sh(t, "kubectl -n claimgate get deployment claimgate -o jsonpath={.spec.strategy}")
}

const (
	recreate = `{"type":"Recreate"}`
	rolling  = `{"rollingUpdate":{"maxSurge":1,"maxUnavailable":0},"type":"RollingUpdate"}`
)

func TestInstallAndUpgrade(t *testing.T) {
	t.Parallel()
	r := &release{cluster: newCluster(t), ingress: newIngress(t)}
	r.sh(t, `kubectl apply -f examples/kubernetes/accounts.yaml
		kubectl create namespace claimgate
		kubectl label namespace claimgate pod-security.kubernetes.io/enforce=restricted
		kubectl -n claimgate create secret tls cert --cert tls.crt --key tls.key
		kubectl -n claimgate create secret generic claimgate-admin --from-literal token=a-token-that-is-long-enough-for-an-admin
		helm -n claimgate install claimgate deploy/helm/claimgate`)
	r.startPod(t)
	Equal(t, "without a volume", r.strategy(t), rolling)

	token := r.token(t, "shop", "builder", "claimgate")
	registry := func(actions, more string) string {
		return fmt.Sprintf(`
config:
  storage: {rootDirectory: /var/lib/claimgate/registry}
  http: {externalUrl: %q, accessControl: {repositories: {"**": {defaultPolicy: [%s]}}}}
%s`, r.ingress.URL, actions, more)
	}
	imageIsThere := func() {
		t.Helper()
		r.ingress.Do(t, "GET /v2/web/tags/list", token, "").Want(t, 200, `"1"`)
	}

	Equal(t, "a registry rolls", r.upgrade(t, registry("read", "")), true)
	Equal(t, "with a volume", r.strategy(t), recreate)
	ErrorWith(t, r.ingress.push("web:1", token), "DENIED")
	r.ingress.login(t, r.token(t, "shop", "builder", "claimgate", "--duration=87600h")).Want(t, 401, "maxTokenLifetime")

	Equal(t, "a policy rolls", r.upgrade(t, registry("read, create", "")), false)
	OK(t, r.ingress.push("web:1", token))

	for _, step := range []struct {
		values string
		rolls  bool
	}{
		{"  apiKeys: {enabled: true}", false},
		{"revocationCheck: {enabled: true}\ningress: {host: registry.test}", false},
		{"  log: {audit: /var/lib/claimgate/audit.log}", true},
		{"tls: {secretName: cert}", true},
		{"  admin: {tokenFile: /etc/claimgate/secrets/claimgate-admin/token}\n  history: {enabled: true}\nsecrets: [claimgate-admin]", true},
	} {
		Equal(t, step.values+" rolls", r.upgrade(t, registry("read", step.values)), step.rolls)
		imageIsThere()
	}

	Equal(t, "the defaults roll", r.upgrade(t, "replicas: 2"), true)
	Equal(t, "without a volume again", r.strategy(t), rolling)
	r.upgrade(t, registry("read", ""))
	imageIsThere()

	Write(t, r.dir, "s3.yaml", registry("read", "replicas: 2\npostgresql: {secretName: db}"))
	const toS3 = "helm -n claimgate upgrade claimgate deploy/helm/claimgate -f s3.yaml --set config.storage.storageDriver.name=s3"
	r.try(t, toS3).Want(t, 1, "the volume may still hold images")
	r.sh(t, toS3+" --set config.storage.rootDirectory=")
	Equal(t, "with S3", r.strategy(t), rolling)
}

// Chart 0.1 left rollingUpdate to the API server's defaults, which Helm cannot remove.
func TestUpgradeFromTheReleasedChart(t *testing.T) {
	t.Parallel()
	r := &release{cluster: newCluster(t), ingress: newIngress(t)}
	const upgrade = "helm -n claimgate upgrade claimgate deploy/helm/claimgate --reuse-values "
	r.sh(t, "helm -n claimgate install claimgate --create-namespace "+Must(filepath.Abs("testdata/chart-0.1.0")))
	r.sh(t, upgrade+"--set config.apiKeys.enabled=true --set revocationCheck.enabled=true")
	Equal(t, "at first", r.strategy(t), `{"rollingUpdate":{"maxSurge":0,"maxUnavailable":1},"type":"RollingUpdate"}`)
	r.startPod(t)
	r.sh(t, upgrade)
	Equal(t, "from then on", r.strategy(t), recreate)
}
