package gnmi

import (
	"strings"
	"testing"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func depth(level uint32) []*gnmi_ext.Extension {
	return []*gnmi_ext.Extension{{Ext: &gnmi_ext.Extension_Depth{Depth: &gnmi_ext.Depth{Level: level}}}}
}

func TestGetWithDepth(t *testing.T) {
	const eth0 = "/bfd/interfaces/interface[id=eth0]"
	run(t, func(r *rig) {
		for _, test := range []struct {
			at       string
			level    uint32
			encoding gpb.Encoding
			want     string
		}{
			{"/bfd", 1, gpb.Encoding_JSON, "/bfd={}"},
			{"/bfd", 1, gpb.Encoding_PROTO, ""},
			{"/bfd/sessions", 2, gpb.Encoding_JSON, `/bfd/sessions={"session":[{"name":"a"},{"name":"b"}]}`},
			{eth0, 1, gpb.Encoding_JSON, eth0 + `={"id":"eth0"}`},
			{eth0, 1, gpb.Encoding_PROTO, eth0 + "/id=eth0"},
			{eth0 + "/peers", 1, gpb.Encoding_JSON, eth0 + "/peers={}"},
			{stateA, 1, gpb.Encoding_JSON, stateA + `="DOWN"`},
		} {
			got, err := r.get(&gpb.GetRequest{Encoding: test.encoding, Extension: depth(test.level)}, test.at)
			if err != nil || got != test.want {
				r.Errorf("%+v gives %s, %v", test, got, err)
			}
		}
		whole, _ := r.get(&gpb.GetRequest{}, "/bfd")
		for _, level := range []uint32{0, 99, 1<<32 - 1} {
			if got, err := r.get(&gpb.GetRequest{Extension: depth(level)}, "/bfd"); got != whole {
				r.Errorf("level %d gives %s, %v", level, got, err)
			}
		}
		_, absent := r.get(&gpb.GetRequest{Extension: depth(1)}, "/bfd/interfaces/interface[id=eth7]")
		_, set := r.client.Set(r.Context(), &gpb.SetRequest{Extension: depth(1)})
		if status.Code(absent) != codes.NotFound || status.Code(set) != codes.Unimplemented {
			r.Errorf("what is absent gives %v, and a Set %v", absent, set)
		}
	})
}

func TestSubscribeWithDepth(t *testing.T) {
	run(t, func(r *rig) {
		stream, err := r.client.Subscribe(r.Context())
		labtest.Must(r, err)
		list := &gpb.SubscriptionList{Subscription: []*gpb.Subscription{{Path: path("/bfd/sessions/session")}}}
		labtest.Must(r, stream.Send(&gpb.SubscribeRequest{
			Request: &gpb.SubscribeRequest_Subscribe{Subscribe: list}, Extension: depth(1),
		}))
		expect := func(want string) {
			response, err := stream.Recv()
			labtest.Must(r, err)
			if got := strings.Join(flatten(response.GetUpdate()), " "); got != want {
				r.Errorf("got %q, want %q", got, want)
			}
		}
		expect(`/bfd/sessions/session[name=a]/name="a"`)
		expect(`/bfd/sessions/session[name=b]/name="b"`)
		expect("") // the sync response
		r.set(&gpb.SetRequest{Update: update("/bfd/sessions/session[name=c]/config", `{"remote-address":"192.0.2.9"}`)})
		expect(`/bfd/sessions/session[name=c]/name="c"`)
	})
}

// The compressor is named by a string, since importing its package would register it.
func TestGzipAndTheLimitAfterIt(t *testing.T) {
	run(t, func(r *rig) {
		gzip := grpc.UseCompressor("gzip")
		reply, err := r.client.Get(r.Context(), &gpb.GetRequest{Path: []*gpb.Path{path(stateA)}}, gzip)
		labtest.Must(r, err)
		if got := flatten(reply.GetNotification()[0]); got[0] != stateA+`="DOWN"` {
			r.Errorf("got %v", got)
		}
		huge := &gpb.GetRequest{Prefix: &gpb.Path{Target: strings.Repeat("a", 4<<20)}}
		_, err = r.client.Get(r.Context(), huge, gzip)
		if status.Code(err) != codes.ResourceExhausted || !strings.Contains(err.Error(), "after decompression") {
			r.Errorf("a request that grows past the limit gives %v", err)
		}
	})
}
