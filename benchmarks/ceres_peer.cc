// Ceres on the problems of benchmarks/sparse.py. Reads one problem as numbers from standard input, solves it with the
// defaults and automatic derivatives on one thread, and prints: seconds, first cost, final cost, iterations.
//
// Usage: ceres_peer bundle|plane|space LINEAR_SOLVER

#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <array>
#include <chrono>
#include <cstdio>
#include <iostream>
#include <string>
#include <vector>

template <typename T>
std::vector<T> Read(size_t count) {
  std::vector<T> values(count);
  for (T& value : values) std::cin >> value;
  return values;
}

template <int N, typename T>
void Whiten(const double* root, const T* error, T* residual) {
  for (int i = 0; i < N; ++i) {
    residual[i] = T(0);
    for (int j = i; j < N; ++j) residual[i] += root[N * i + j] * error[j];
  }
}

struct Reprojection {
  static constexpr int kResiduals = 2, kFirst = 9, kSecond = 3, kData = 2;
  const double* data;

  template <typename T>
  bool operator()(const T* camera, const T* point, T* residual) const {
    T seen[3];
    ceres::AngleAxisRotatePoint(camera, point, seen);
    const T depth = -(seen[2] + camera[5]), x = (seen[0] + camera[3]) / depth, y = (seen[1] + camera[4]) / depth;
    const T squared = x * x + y * y, gain = camera[6] * (1.0 + squared * (camera[7] + camera[8] * squared));
    residual[0] = gain * x - data[0];
    residual[1] = gain * y - data[1];
    return true;
  }
};

struct PlaneEdge {
  static constexpr int kResiduals = 3, kFirst = 3, kSecond = 3, kData = 3 + 9;
  const double* data;

  template <typename T>
  bool operator()(const T* a, const T* b, T* residual) const {
    const T c = cos(a[2]), s = sin(a[2]), dx = b[0] - a[0], dy = b[1] - a[1], turn = b[2] - a[2] - data[2];
    const T x = c * dx + s * dy - data[0], y = c * dy - s * dx - data[1];
    const double cz = cos(data[2]), sz = sin(data[2]);
    const T error[3] = {cz * x + sz * y, cz * y - sz * x, turn - 2 * M_PI * floor((turn + M_PI) / (2 * M_PI))};
    Whiten<3>(data + 3, error, residual);
    return true;
  }
};

struct SpaceEdge {
  static constexpr int kResiduals = 6, kFirst = 7, kSecond = 7, kData = 7 + 36;
  const double* data;

  template <typename T>
  bool operator()(const T* a, const T* b, T* residual) const {
    using Vector = Eigen::Matrix<T, 3, 1>;
    const Eigen::Quaternion<T> back = Eigen::Quaternion<T>(a + 3).conjugate();
    const Eigen::Quaternion<T> undo = Eigen::Quaterniond(data + 3).conjugate().cast<T>();
    const Vector shift = undo * (back * (Vector(b) - Vector(a)) - Eigen::Vector3d(data).cast<T>());
    const Eigen::Quaternion<T> turn = undo * (back * Eigen::Quaternion<T>(b + 3));
    const double sign = turn.w() < 0.0 ? -1 : 1;
    const T error[6] = {shift[0], shift[1], shift[2], sign * turn.x(), sign * turn.y(), sign * turn.z()};
    Whiten<6>(data + 7, error, residual);
    return true;
  }
};

// The input: how many first blocks, second blocks (0 if they are the first ones) and edges; then the blocks, the two
// indices of each edge, and the data of each edge.
template <typename Edge>
void Solve(const std::string& solver) {
  const auto counts = Read<size_t>(3);
  auto firsts = Read<double>(counts[0] * Edge::kFirst), seconds = Read<double>(counts[1] * Edge::kSecond);
  const auto ends = Read<size_t>(2 * counts[2]);
  const auto data = Read<double>(counts[2] * Edge::kData);
  double* others = counts[1] ? seconds.data() : firsts.data();

  const auto start = std::chrono::steady_clock::now();
  ceres::Problem problem;
  using Cost = ceres::AutoDiffCostFunction<Edge, Edge::kResiduals, Edge::kFirst, Edge::kSecond>;
  for (size_t i = 0; i < counts[2]; ++i) {
    problem.AddResidualBlock(new Cost(new Edge{&data[i * Edge::kData]}), nullptr, &firsts[ends[2 * i] * Edge::kFirst],
                             others + ends[2 * i + 1] * Edge::kSecond);
  }
  if (Edge::kFirst == 7) {
    auto* poses = new ceres::ProductManifold<ceres::EuclideanManifold<3>, ceres::EigenQuaternionManifold>;
    for (size_t i = 0; i < counts[0]; ++i) problem.SetManifold(&firsts[7 * i], poses);
  }
  if (!counts[1]) problem.SetParameterBlockConstant(firsts.data());
  ceres::Solver::Options options;
  options.max_num_iterations = 200;
  options.logging_type = ceres::SILENT;
  ceres::StringToLinearSolverType(solver, &options.linear_solver_type);
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  std::printf("%g %.12g %.12g %zu\n", elapsed.count(), summary.initial_cost, summary.final_cost,
              summary.iterations.size());
}

int main(int, char** arguments) {
  std::ios::sync_with_stdio(false);
  const std::string kind = arguments[1];
  (kind == "bundle" ? Solve<Reprojection> : kind == "plane" ? Solve<PlaneEdge> : Solve<SpaceEdge>)(arguments[2]);
}
