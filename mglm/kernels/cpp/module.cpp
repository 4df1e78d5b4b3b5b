// The kernels as a Python module. It is built once for each instruction set, under the name MGLM_MODULE.
#include <nanobind/stl/string.h>

#include "boxes.hpp"
#include "draws.hpp"
#include "keyed.hpp"
#include "likelihoods.hpp"
#include "numbering.hpp"
#include "points.hpp"
#include "truncated.hpp"

namespace {

using namespace mglm::MGLM_MODULE;
using namespace nb::literals;

// From the widest. Only the baseline module may be loaded before this is known.
std::vector<std::string> instruction_sets() {
    std::vector<std::string> names;
#if defined(__GNUC__) && defined(__x86_64__)
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    const bool avx512 =
        __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    if (avx2 && avx512) names.emplace_back("avx512");
    if (avx2) names.emplace_back("avx2");
#endif
    names.emplace_back("baseline");
    return names;
}

template <class Copula>
nb::class_<Copula> pair_copula(nb::module_& m, const char* name) {
    return nb::class_<Copula>(m, name)
        .def("box_terms", box_terms<Copula>)
        .def("point_sums", point_sums<Copula>, "theta"_a, "x"_a, "y"_a, "weights"_a.none());
}

template <class Copula>
nb::class_<Copula> of_one_parameter(nb::module_& m, const char* name) {
    return pair_copula<Copula>(m, name).def("cell_sums", cell_sums<Copula>, "theta"_a, "a"_a, "b"_a,
                                            "weights"_a.none());
}

void bind_copulas(nb::module_& m) {
    nb::class_<Table>(m, "Table").def(nb::init<Matrix, double, double>());
    nb::class_<Argument>(m, "Argument")
        .def(nb::init<Column>())
        .def(nb::init<Matrix, double, double, Column, bool, Column, std::optional<Keys>>(), "pieces"_a, "low"_a,
             "high"_a, "y"_a, "logged"_a, "locations"_a, "key"_a.none())
        .def("values", &Argument::values)
        .def_ro("beyond", &Argument::beyond);
    nb::class_<CellMargin>(m, "CellMargin").def(nb::init<Argument, bool, double>());
    m.def("cross_products", cross_products, "columns"_a, "weights"_a.none());
    of_one_parameter<Clayton>(m, "Clayton").def(nb::init<>());
    of_one_parameter<Gumbel>(m, "Gumbel").def(nb::init<>());
    of_one_parameter<Frank>(m, "Frank").def(nb::init<>());
    of_one_parameter<Joe>(m, "Joe").def(nb::init<>());
    of_one_parameter<Gaussian>(m, "Gaussian").def(nb::init<Matrix>());
    pair_copula<Student>(m, "Student").def(nb::init<Matrix, double, double, double, Table, Table>());
}

template <auto Function>
constexpr auto INLINED = [](auto... x) { return Function(x...); };

void bind_functions(nb::module_& m) {
    m.def("log1mexp", [](const Column& x) { return mapped(INLINED<log1mexp>, x); });
    m.def("normal_cdf", [](const Column& x) { return mapped(INLINED<normal_cdf>, x); });
    m.def("normal_score", [](const Column& x) { return mapped(INLINED<normal_score>, x); });
    m.def("xlogy", [](const Column& x, const Column& y) { return mapped(INLINED<xlogy>, x, y); });
    m.def("negative_binomial_terms", [](const Column& y, const Column& mu, double dispersion) {
        return mapped([=](Real count, Real mean) { return negative_binomial_terms(count, mean, all(dispersion)); }, y,
                      mu);
    });
    m.def("poisson_deviance",
          [](const Column& y, const Column& mu) { return mapped(INLINED<poisson_deviance>, y, mu); });
    m.def("poisson_sums", poisson_sums, "y"_a, "mu"_a, "exposure"_a.none(), "weights"_a.none());
    m.def("extremes", extremes);
    m.def("sum_log", sum_log, "x"_a, "weights"_a.none() = nb::none());
    m.def("over_frailty", over_frailty);
    m.def("tweedie_series", tweedie_series);
    m.def("separated", separated, "low"_a, "high"_a, "root"_a, "points"_a, "shifts"_a, "radii"_a.none(),
          "weights"_a.none());
    m.def("truncated_terms", truncated_terms);
    m.def("log_masses_by_group", log_masses_by_group);
    m.def("mixture_tails", mixture_tails);
    m.def("log_mean_weights", log_mean_weights);
    m.def("quintic", quintic);
    m.def("bicubic", bicubic);
}

void bind_loops(nb::module_& m) {
    m.def("bands", bands<double>);
    m.def("bands", bands<Key>);
    m.def("combined", combined);
    m.def("totals_by_key", totals_by_key, "key"_a, "size"_a, "weights"_a.none());
    m.def("totals_by_pair", totals_by_pair);
    m.def("sums_by_key", sums_by_key);
    m.def("squares_by_key", squares_by_key);
    m.def("dot_by_key", dot_by_key);
    m.def("fitted_by_keys", fitted_by_keys);
    m.def("moments_by_key", moments_by_key, "key"_a, "size"_a, "y"_a, "weights"_a.none());
    m.def("fitted_by_pairs", fitted_by_pairs);
    m.def("look_up", look_up);
    m.def("number_strings", number_strings<std::int64_t>);
    m.def("number_strings", number_strings<std::int32_t>);
    m.def("cells_hit", cells_hit);
    m.def("given_a_claim", given_a_claim);
    m.def("gamma_trials", gamma_trials);
    m.def("above", above);
    m.def("climb", climb);
}

}  // namespace

// The extra macro expands the name before it is pasted.
#define DEFINE_MODULE(name, m) NB_MODULE(name, m)

DEFINE_MODULE(MGLM_MODULE, m) {
    // Tables that Python has cached outlive the module.
    nb::set_leak_warnings(false);
    m.def("instruction_sets", instruction_sets);
    bind_copulas(m);
    bind_functions(m);
    bind_loops(m);
}
