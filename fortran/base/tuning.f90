!> Every size and cost at which the work is done in another way, with its reason and the benchmark
!> that set it. These choose among ways to the same answer; none may change a verdict. Tolerances,
!> which do, stand beside the tests that use them.
module tuning
   use kinds, only: dp
   implicit none
   private
   public :: most_squarings, workspace

   ! The plan. From benchmarks/speed.py and benchmarks/plants.py.

   !> Up to so many states and inputs, the small attempt comes first. It is 1.3 to 3 times
   !> as fast from 17 to 40, where its kernels end. host.c has its space.
   integer, parameter, public :: small_up_to = 40
   !> From this order on, single precision saves more than its extra Newton steps cost.
   integer, parameter, public :: single_from = 32
   !> Doubling in single precision pays if it ends in few steps. It does so if there is an input for
   !> every so many states, and the mean eigenvalue of A is no nearer to 1 than this.
   integer, parameter, public :: states_per_input = 8
   real(dp), parameter, public :: largest_mean_eigenvalue = 0.3_dp
   !> After so many doublings, or squarings in Smith's method, single precision has no digits left.
   integer, parameter, public :: most_single_doublings = 9, most_single_squarings = 12
   !> Above this order, a residual after doubling is first tried with one slice. Up to it, products
   !> are summed term by term, and all levels of accuracy cost the same.
   integer, parameter, public :: one_slice_above = 24
   !> Control counts as cheap if A is below this in the scaled problem, whose fastest pole is about
   !> 1. From benchmarks/cheap_control.py.
   real(dp), parameter, public :: cheap_control_below = 2.0_dp**(-6)
   !> Refinement repeats the Hessenberg-Schur solves, which are not matrix products, so that method
   !> wins only up to this smaller side of X. From benchmarks/linear.py --random.
   integer, parameter, public :: hessenberg_schur_up_to = 250
   !> With so few entries in a row, A is about in modal form, and its Schur form costs less than
   !> Smith's method. From benchmarks/linear.py.
   integer, parameter, public :: modal_entries = 2
   !> Doubles that an attempt holds for each limb and entry of X. From benchmarks/memory.py.
   real(dp), parameter, public :: doubles_held = 36

   ! Doubling and Smith's method. From benchmarks/plants.py.

   !> From these orders on, estimating the extreme poles costs less than the steps that it saves.
   integer, parameter, public :: centred_doubling_from = 17, centred_smith_from = 25
   !> In discrete time, centring on a faster pole than this saves less than it costs.
   real(dp), parameter, public :: fastest_centre = 0.25_dp
   !> The spreads of the poles from which centring again pays, with G of low rank and of full rank.
   real(dp), parameter, public :: low_rank_spread = 12, full_rank_spread = 60
   !> From this order on, and up to this share of it as rank, a step on the factors of G is faster.
   integer, parameter, public :: low_rank_from = 24
   real(dp), parameter, public :: largest_rank_share = 0.65_dp

   ! Dense arithmetic. From benchmarks/speed.py.

   !> From this order on, one triangle of a product takes less time than the whole.
   integer, parameter, public :: half_product_from = 64
   !> The same for the kernels, by the height of a padded matrix.
   integer, parameter, public :: half_kernel_from = 12
   !> Up to this height, the kernels multiply padded matrices faster than BLAS does.
   integer, parameter, public :: padded_kernels_up_to = 128
   !> The side of a tile that is transposed within the cache.
   integer, parameter, public :: tile = 32
   !> Up to this order, Hessenberg reduction and triangular solves gain nothing by
   !> blocks.
   integer, parameter, public :: unblocked_up_to = 16
   !> Up to these orders, plane rotations find singular values sooner than LAPACK does, and their
   !> vectors too.
   integer, parameter, public :: rotations_up_to(2) = [12, 16]
   !> The columns that a blocked inversion eliminates at a time.
   integer, parameter, public :: inverse_panel = 8
   !> Below these orders, plain QR is up to twice as fast as LAPACK's early deflation, for a Schur
   !> form and for eigenvalues alone.
   integer, parameter, public :: plain_schur_below = 300, plain_eigenvalues_below = 400
   !> From this order on, it is quicker to update a Schur form after the iteration than during it.
   integer, parameter, public :: trail_from = 48

   ! Multifold products. From benchmarks/speed.py and benchmarks/campaign.py.

   !> Up to this order, a twofold product of the finest level is summed term by term, which keeps
   !> the digits of graded factors. Beyond it that costs more than a Schur form, and more limbs do
   !> it.
   integer, parameter, public :: termwise_up_to = 40
   !> In multiplications of gemm: the times of an exact term, of slicing an entry, and of a call.
   real(dp), parameter, public :: term_cost = 20, slicing_cost = 25, call_cost = 20000
   !> Thinner panels of slices would slow gemm down, and more of them save little memory.
   integer, parameter, public :: thinnest_panel = 64, most_panels = 4

   ! Finite horizons. From benchmarks/horizons.py.

   !> Up to this span, steps cost less than squaring a map.
   integer, parameter, public :: stepwise_span = 16
   !> The spans of an even grid take about this many values.
   integer, parameter, public :: kept_maps = 12

   ! Stacks. From benchmarks/small.py and benchmarks/memory.py.

   !> A thread takes problems with about this many entries at a time.
   integer, parameter, public :: entries_per_portion = 1500
   !> Between these lengths of a problem's data, it pays to keep its work arrays mapped.
   integer, parameter, public :: kept_mapped(2) = [1000, 220000]

contains

   !> How many squarings of Smith's method cost less than a Schur form. A squaring and its share of
   !> a solve cost 2.5 products. A Schur form costs 60 or more up to order 100, and 25 at order 400.
   !> From benchmarks/plants.py.
   pure integer function most_squarings(n)
      integer, intent(in) :: n

      most_squarings = max(7, min(24, 1800/n))
   end function most_squarings

   !> A workspace length that lets every LAPACK routine in use run blocked on matrices of order n.
   pure integer function workspace(n)
      integer, intent(in) :: n

      workspace = 66*n + 4200
   end function workspace
end module tuning
