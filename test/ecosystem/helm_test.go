package ecosystem

import (
	"path"
	"slices"
	"strings"
	"testing"

	"helm.sh/helm/v4/pkg/chart/common"
	"helm.sh/helm/v4/pkg/chart/common/util"
	"helm.sh/helm/v4/pkg/chart/v2/loader"
	"helm.sh/helm/v4/pkg/engine"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"

	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

func render(values string) (map[string]string, error) {
	chart := Must(loader.Load(e2e.Root("deploy/helm/claimgate")))
	return engine.Render(chart, Must(util.ToRenderValues(chart, Must(common.ReadValues([]byte(values))), common.ReleaseOptions{Name: "gate", Namespace: "auth"}, nil)))
}

func TestChart(t *testing.T) {
	for values, wantVolume := range map[string]bool{
		"{}": false,
		"config: {storage: {rootDirectory: /var/lib/claimgate/registry}, apiKeys: {enabled: true}}\nsecrets: [a, b]": true,
		"replicas: 3\npostgresql: {secretName: db}\ntls: {secretName: cert}\nconfig: {apiKeys: {enabled: true}}":     false,
	} {
		files, err := render(values)
		OK(t, err)
		var deployment appsv1.Deployment
		var configMap corev1.ConfigMap
		var volume corev1.PersistentVolumeClaim
		for name, target := range map[string]any{
			"deployment": &deployment, "configmap": &configMap, "volume": &volume, "service": &corev1.Service{}, "serviceaccount": &corev1.ServiceAccount{},
		} {
			OK(t, yaml.UnmarshalStrict([]byte(files["claimgate/templates/"+name+".yaml"]), target))
		}
		pod := deployment.Spec.Template.Spec
		container := pod.Containers[0]
		Equal(t, "a volume is claimed", volume.Name != "", wantVolume)
		Equal(t, "non-root and read-only", *pod.SecurityContext.RunAsNonRoot && *container.SecurityContext.ReadOnlyRootFilesystem, true)
		Equal(t, "probes", container.LivenessProbe.HTTPGet.Path+container.ReadinessProbe.HTTPGet.Path, "/livez/readyz")
		Equal(t, "probes use TLS", container.ReadinessProbe.HTTPGet.Scheme == corev1.URISchemeHTTPS, strings.Contains(values, "tls"))
		Equal(t, "volumes", len(container.VolumeMounts), len(pod.Volumes))
		for _, mount := range container.VolumeMounts {
			Equal(t, mount.Name+" is a whole volume", mount.SubPath == "" && slices.ContainsFunc(pod.Volumes, func(v corev1.Volume) bool { return v.Name == mount.Name }), true)
		}

		args, mounts, dir := []string{"check", "--strict"}, e2e.Mounts(t), t.TempDir()
		for _, file := range container.Args[1:] {
			args = append(args, Write(t, dir, path.Base(file), mounts.Replace(configMap.Data[path.Base(file)])))
		}
		e2e.Claimgate(t, nil, args...).Want(t, 0)
	}
	_, err := render("replicas: 2\nconfig: {apiKeys: {enabled: true}}")
	ErrorWith(t, err, "needs postgresql.secretName")
}
