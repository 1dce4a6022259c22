// Command kubelet-credentials prints, as JSON, the registry credentials that
// a kubelet would use to pull an image for a pod. It runs the kubelet's own
// code for credential providers, against the API server of a kubeconfig.
//
//	kubelet-credentials KUBECONFIG PROVIDER-CONFIG BIN-DIR NAMESPACE POD IMAGE
package main

import (
	"context"
	"encoding/json"
	"errors"
	"log"
	"os"
	"time"

	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	coreclient "k8s.io/client-go/kubernetes/typed/core/v1"
	"k8s.io/client-go/tools/clientcmd"
	"k8s.io/kubernetes/pkg/credentialprovider/plugin"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

func run(args []string) error {
	if len(args) != 6 {
		return errors.New("usage: kubelet-credentials KUBECONFIG PROVIDER-CONFIG BIN-DIR NAMESPACE POD IMAGE")
	}
	kubeconfig, providerConfig, binDir, namespace, podName, image := args[0], args[1], args[2], args[3], args[4], args[5]

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	restConfig, err := clientcmd.BuildConfigFromFlags("", kubeconfig)
	if err != nil {
		return err
	}
	core, err := coreclient.NewForConfig(restConfig)
	if err != nil {
		return err
	}
	getToken := func(namespace, name string, request *authenticationv1.TokenRequest) (*authenticationv1.TokenRequest, error) {
		return core.ServiceAccounts(namespace).CreateToken(ctx, name, request, metav1.CreateOptions{})
	}
	getAccount := func(namespace, name string) (*corev1.ServiceAccount, error) {
		return core.ServiceAccounts(namespace).Get(ctx, name, metav1.GetOptions{})
	}
	if err := plugin.RegisterCredentialProviderPlugins(providerConfig, binDir, getToken, getAccount); err != nil {
		return err
	}
	pod, err := core.Pods(namespace).Get(ctx, podName, metav1.GetOptions{})
	if err != nil {
		return err
	}
	keyring := plugin.NewExternalCredentialProviderDockerKeyring(namespace, podName, string(pod.UID), pod.Spec.ServiceAccountName)
	credentials, _ := keyring.Lookup(image)
	return json.NewEncoder(os.Stdout).Encode(credentials)
}
