#include "launch.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <map>
#include <mutex>

namespace utp::cuda {
namespace {

using Fields = std::array<int, sizeof(Variant) / sizeof(int)>;

Fields fields(const Variant& variant) {
  Fields result;
  std::memcpy(result.data(), &variant, sizeof variant);
  return result;
}

// A GPU, in the primary context, which torch uses too. Nothing here is ever released.
struct Device {
  CUctx_st* context;
  int shared_limit, processors;
  std::map<std::string, CUfunc_st*> loaded;  // by preamble
  std::map<Fields, CUfunc_st*> used;         // the same, found sooner
};

std::mutex mutex;  // guards all devices

Device& device_at(int ordinal) {
  static std::map<int, Device> devices;
  const std::lock_guard<std::mutex> lock(mutex);
  if (const auto found = devices.find(ordinal); found != devices.end()) return found->second;
  Device device = {};
  int handle = 0;
  driver().cuInit(0);
  driver().cuDeviceGet(&handle, ordinal);
  driver().cuDeviceGetAttribute(&device.shared_limit, kSharedBytesOnRequest, handle);
  driver().cuDeviceGetAttribute(&device.processors, kMultiprocessorCount, handle);
  driver().cuDevicePrimaryCtxRetain(&device.context, handle);
  return devices[ordinal] = device;
}

// torch may never have bound a context to this thread, even if it calls the device current.
struct Current {
  explicit Current(const Device& device) { driver().cuCtxPushCurrent_v2(device.context); }
  ~Current() {
    CUctx_st* popped = nullptr;
    driver().cuCtxPopCurrent_v2.function(&popped);
  }
};

// While any stream is being captured, the driver may otherwise refuse to load code.
struct Relaxed {
  int mode = kRelaxedCapture;

  Relaxed() { driver().cuThreadExchangeStreamCaptureMode(&mode); }
  ~Relaxed() { driver().cuThreadExchangeStreamCaptureMode.function(&mode); }
};

// Null if it is not loaded.
CUfunc_st* function_of(Device& device, const Variant& variant) {
  const std::lock_guard<std::mutex> lock(mutex);
  CUfunc_st*& function = device.used[fields(variant)];
  return function = function ? function : device.loaded[preamble(variant)];
}

struct Launch {
  Plan plan;
  CUfunc_st* function;
  int blocks;
};

// Empty if a variant is missing.
std::vector<Launch> launches(const Job& job, Request request, Device& device) {
  std::vector<Launch> result;
  for (const Plan& plan : plan_passes(job, request, device.shared_limit)) {
    CUfunc_st* const function = function_of(device, plan.variant);
    if (!function) return {};
    int resident = 0;
    driver().cuOccupancyMaxActiveBlocksPerMultiprocessor(
        &resident, function, plan.lanes * plan.teams, plan.shared_bytes);
    result.push_back({plan, function, plan_grid(job, plan, resident * device.processors)});
  }
  return result;
}

// The passes run one after the other, so they share it.
std::int64_t workspace_of(const std::vector<Launch>& launches) {
  std::int64_t most = -1;
  for (const Launch& x : launches)
    most = std::max(most, x.blocks * (x.plan.fast_bytes + x.plan.rare_bytes));
  return most;
}

}  // namespace

std::string preamble(const Variant& variant) {
  std::string list;
  for (const int field : fields(variant)) list += std::to_string(field) + ",";
  return std::string("#define UTP_REAL ") + (variant.is_double ? "double" : "float") +
         "\n#define UTP_GENERAL " + (variant.N ? "0" : "1") + "\n#define UTP_UNROLLED " +
         std::to_string(variant.unrolled) + "\n#define UTP_VARIANT {" + list + "}\n";
}

std::vector<std::string> missing(const Job& job, Request request, int ordinal) {
  Device& device = device_at(ordinal);
  std::vector<std::string> result;
  for (const Plan& plan : plan_passes(job, request, device.shared_limit))
    if (!function_of(device, plan.variant)) result.push_back(preamble(plan.variant));
  return result;
}

void load(const std::string& preamble, const std::string& image, int ordinal) {
  Device& device = device_at(ordinal);
  const Current current(device);
  const Relaxed relaxed;
  CUmod_st* module = nullptr;
  CUfunc_st* function = nullptr;
  driver().cuModuleLoadData(&module, image.c_str());
  driver().cuModuleGetFunction(&function, module, "utp_kernel");
  // Beyond 48 KB a kernel must opt in. This is only a limit: each launch says what it takes.
  driver().cuFuncSetAttribute(function, kDynamicSharedLimit, device.shared_limit);
  const std::lock_guard<std::mutex> lock(mutex);
  device.loaded[preamble] = function;
}

std::int64_t workspace_bytes(const Job& job, Request request, int ordinal) {
  Device& device = device_at(ordinal);
  const Current current(device);
  return workspace_of(launches(job, request, device));
}

void launch(const Job& job, Request request, int ordinal, void* stream, void* workspace,
            std::int64_t bytes) {
  Device& device = device_at(ordinal);
  const Current current(device);
  const std::vector<Launch> all = launches(job, request, device);
  if (all.empty()) throw Failure("the kernel is not loaded");
  if (bytes < workspace_of(all)) throw Failure("the workspace is too small");
  for (const auto& [plan, function, blocks] : all) {
    char* const fast = static_cast<char*>(workspace);
    Arguments arguments = {job, fast, fast + blocks * plan.fast_bytes, plan.fast_spacing,
                           plan.rare_spacing};
    void* parameters[] = {&arguments};
    driver().cuLaunchKernel(function, blocks, 1, 1, plan.lanes, plan.teams, 1, plan.shared_bytes,
                            static_cast<CUstream_st*>(stream), parameters, nullptr);
  }
}

}  // namespace utp::cuda
