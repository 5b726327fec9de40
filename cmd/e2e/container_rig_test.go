//go:build packaged

package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"go.yaml.in/yaml/v3"

	"github.com/bfd-agent/bfd-agent/cmd/internal/speaker"
	"github.com/bfd-agent/bfd-agent/platform/lab"
	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

// This file stands in for a kubelet: it has runc run what the manifests say.

const (
	imageArchive = "../../dist/bfd-agent-oci.tar"
	manifests    = "../bfd-agent/packaging/kubernetes"
	uninstalling = manifests + "-uninstall"
)

// A manifest has what is read of a ConfigMap or a DaemonSet.
type manifest struct {
	Kind string
	Data map[string]string
	Spec struct{ Template struct{ Spec pod } }
}

type pod struct {
	HostNetwork    bool        `yaml:"hostNetwork"`
	InitContainers []container `yaml:"initContainers"`
	Containers     []container
}

type container struct {
	Args     []string
	Security struct {
		Privileged   bool
		ReadOnlyRoot bool `yaml:"readOnlyRootFilesystem"`
		Capabilities struct{ Add, Drop []string }
	} `yaml:"securityContext"`
	Liveness  probe `yaml:"livenessProbe"`
	Readiness probe `yaml:"readinessProbe"`
	Mounts    []struct {
		Name     string
		Path     string `yaml:"mountPath"`
		ReadOnly bool   `yaml:"readOnly"`
	} `yaml:"volumeMounts"`
}

type probe struct{ Exec struct{ Command []string } }

// render returns the pod and the configuration file of a kustomization.
func (r *rig) render(dir string) (p pod, config string) {
	r.Helper()
	out, err := exec.Command("kubectl", "kustomize", dir).Output()
	r.must(err)
	documents := yaml.NewDecoder(bytes.NewReader(out))
	for {
		var m manifest
		err := documents.Decode(&m)
		if errors.Is(err, io.EOF) {
			return p, config
		}
		r.must(err)
		switch m.Kind {
		case "ConfigMap":
			config = m.Data["config.yaml"]
		case "DaemonSet":
			p = m.Spec.Template.Spec
		}
	}
}

// unpack returns the bundle of the image for an architecture.
func (r *rig) unpack(arch string) (bundle string) {
	r.Helper()
	labtest.NeedPrograms(r, "skopeo", "umoci")
	dir := r.dir()
	r.run(r.near,
		"skopeo --insecure-policy --override-arch "+arch+" copy oci-archive:"+imageArchive+" oci:"+dir+"/layout:one",
		"umoci unpack --image "+dir+"/layout:one "+dir+"/bundle")
	return dir + "/bundle"
}

// A node runs one container at a time on the near host. Its daemon is for asking that.
type node struct {
	daemon
	bundle, volumes string
	image           []byte // the bundle's configuration as umoci wrote it
	id              string
	stopSignal      string
	running         container
}

func (r *rig) node(arch string) *node {
	r.Helper()
	labtest.NeedPrograms(r, "runc", "kubectl")
	n := &node{bundle: r.unpack(arch), volumes: r.dir()}
	n.id = filepath.Base(n.volumes)
	n.daemon = daemon{&speaker.Agent{Host: r.near, Bin: os.Getenv(binVariable), Dir: n.volumes + "/socket"}, r}
	var err error
	n.image, err = os.ReadFile(n.bundle + "/config.json")
	r.must(err)
	r.Cleanup(func() { _ = n.runc("delete", "--force", n.id).Run() })
	return n
}

func (n *node) runc(args ...string) *exec.Cmd {
	return exec.Command("runc", append([]string{"--root", n.volumes + "/runc"}, args...)...)
}

// deliver changes the ConfigMap's volume as a kubelet does: by renaming a link to a new directory.
func (n *node) deliver(config string) {
	r := n.r
	r.Helper()
	volume := n.volumes + "/config"
	r.must(os.MkdirAll(volume, 0o700))
	version, err := os.MkdirTemp(volume, "..")
	r.must(err)
	r.write(version+"/config.yaml", config)
	r.must(os.Symlink(filepath.Base(version), volume+"/..new"), os.Rename(volume+"/..new", volume+"/..data"))
	_ = os.Symlink("..data/config.yaml", volume+"/config.yaml") // after the first time it is there
}

func (n *node) launch(p pod, c container) *lab.Process {
	r := n.r
	r.Helper()
	if c.Security.Privileged || !slices.Equal(c.Security.Capabilities.Drop, []string{"ALL"}) || !p.HostNetwork {
		r.Fatalf("the container has %+v, and the host's network: %v", c.Security, p.HostNetwork)
	}
	var spec specs.Spec
	r.must(json.Unmarshal(n.image, &spec))
	n.stopSignal = spec.Annotations["org.opencontainers.image.stopSignal"]
	n.running = c
	spec.Process.Terminal = false
	spec.Process.Args = append(spec.Process.Args, c.Args...)
	spec.Root.Readonly = c.Security.ReadOnlyRoot
	var capabilities []string
	for _, name := range c.Security.Capabilities.Add {
		capabilities = append(capabilities, "CAP_"+name)
	}
	spec.Process.Capabilities = &specs.LinuxCapabilities{
		Bounding: capabilities, Effective: capabilities, Permitted: capabilities,
	}
	spec.Linux.Namespaces = slices.DeleteFunc(spec.Linux.Namespaces, func(ns specs.LinuxNamespace) bool {
		return ns.Type == specs.NetworkNamespace
	})
	for _, m := range c.Mounts {
		mount := specs.Mount{Destination: m.Path, Source: n.volumes + "/" + m.Name, Options: []string{"rbind"}}
		if m.ReadOnly {
			mount.Options = append(mount.Options, "ro")
		}
		r.must(os.MkdirAll(mount.Source, 0o700))
		spec.Mounts = slices.DeleteFunc(spec.Mounts,
			func(other specs.Mount) bool { return other.Destination == m.Path })
		spec.Mounts = append(spec.Mounts, mount)
	}
	text, err := json.Marshal(spec)
	r.must(err)
	r.write(n.bundle+"/config.json", string(text))
	return r.start(r.near, n.runc("run", "--bundle", n.bundle, n.id))
}

// startPod runs the init containers, and then the other until it is ready.
func (n *node) startPod(p pod) {
	n.r.Helper()
	for _, c := range p.InitContainers {
		n.r.must(n.launch(p, c).Wait())
	}
	n.Process = n.launch(p, p.Containers[0])
	n.r.awaitOutput(n.Process, "msg=ready")
	n.expectProbesPass()
}

func (n *node) expectProbesPass() {
	n.r.Helper()
	for _, p := range []probe{n.running.Liveness, n.running.Readiness} {
		out, err := n.runc(append([]string{"exec", n.id}, p.Exec.Command...)...).CombinedOutput()
		if err != nil {
			n.r.Errorf("%s fails with %v: %s", strings.Join(p.Exec.Command, " "), err, out)
		}
	}
}

func (n *node) stopPod() {
	n.r.Helper()
	n.r.must(n.runc("kill", n.id, n.stopSignal).Run())
	n.r.must(n.Wait())
}
